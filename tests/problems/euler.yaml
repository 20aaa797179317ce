# The integrator is far off, and the confidence rounds to 1.
name: euler
plant: {dt: 1, integrator: euler, ode: {x: 2*x + u}}
states:
  x: {initial: [-0.1, 0.1], bounds: [-1, 1]}
inputs:
  u: {bounds: [-2, 2]}
mpc: {horizon: 10}
verify: {steps: 20, confidence: 1 - 1e-13}
