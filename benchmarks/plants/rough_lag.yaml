# A first-order plant whose dead time is known only within a factor of five.
name: rough_lag
plant:
  dt: 1
  transfer:
    y: 2/(20*s + 1)*u
parameters:
  wanted: {range: [0.5, 1.5]}
outputs:
  y: {target: wanted, tolerance: 0.02, noise: 0.002}
inputs:
  u: {bounds: [0, 2], weight: 0.1, initial: 0, delay: [2, 10]}
mpc:
  horizon: 20
verify:
  steps: 80
