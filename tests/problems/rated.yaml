# No sensors, a rate limit, and a target that has no value for a negative parameter.
name: rated
plant:
  dt: 1
  next: {x: 0.9*x + u}
parameters:
  flow: {range: [1, 4]}
states:
  x: {initial: [0, 3], target: sqrt(flow)}
inputs:
  u: {bounds: [-1, 1], rate: 0.1}
mpc: {horizon: 12, terminal: none}
verify: {steps: 30}
