# `steps` ends before the braking does.
name: wall
plant: {dt: 0.1, ode: {x: v, v: u}}
states:
  x: {initial: [-10, -9], bounds: [-20, 0.3], margin: 0.1, weight: 1}
  v: {initial: [-0.1, 0.1], weight: 0.1}
inputs:
  u: {bounds: [-1, 1], weight: 0.1}
mpc: {horizon: 80}
verify: {steps: 30}
