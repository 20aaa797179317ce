# A limit on a + b, which states in the boxes must keep as well.
name: shared_input
plant: {dt: 0.1, ode: {x: a + b}}
states:
  x: {initial: [-2, -1]}
inputs:
  a: {bounds: [-1, 1]}
  b: {bounds: [-1, 1]}
constraints: [{expr: a + b <= 1, margin: 0.1}]
mpc: {horizon: 30}
verify: {steps: 40, scope: hull}
