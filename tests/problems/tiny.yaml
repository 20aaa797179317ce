# It certifies. tiny_weak.yaml has the same name, and does not.
name: tiny
plant: {dt: 1, next: {x: 0.9*x + u}}
states:
  x: {initial: [1, 2]}
inputs:
  u: {bounds: [-0.2, 0.2]}
mpc: {horizon: 12}
verify: {steps: 20}
