# See tiny.yaml.
name: tiny
plant: {dt: 1, next: {x: 0.9*x + u}}
states:
  x: {initial: [1, 2]}
inputs:
  u: {bounds: [-0.01, 0.01]}
mpc: {horizon: 12}
verify: {steps: 20}
