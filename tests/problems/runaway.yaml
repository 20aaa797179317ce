# The input is too weak, so the MPC diverges too.
name: runaway
plant: {dt: 0.1, ode: {x: x + u}}
states:
  x: {initial: [2, 3]}
inputs:
  u: {bounds: [-1, 1]}
mpc: {horizon: 10, terminal: none}
verify: {steps: 60}
