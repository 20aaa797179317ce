# Over `steps`, u = 0 is cheaper than the MPC on this unstable plant.
name: nopin
plant: {dt: 0.1, ode: {x: 0.05*x + u}}
states:
  x: {initial: [0.9, 1]}
inputs:
  u: {bounds: [-1, 1], weight: 1000}
mpc: {horizon: 30}
design: {pin: false, prior: none, max_points: 0}
verify: {steps: 60}
