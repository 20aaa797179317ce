# A first-order plant whose dead time is known only within a factor of five.
name: rough_lag
plant:
  dt: 2
  transfer: {y: "K*exp(-L*s)/(40*s + 1)*u"}
uncertain:
  K: {range: [1.6, 2.4]}
  L: {range: [8, 40]}
parameters:
  goal: {range: [-1, 1]}
outputs:
  y: {target: goal, noise: 0.005, tolerance: 0.03}
inputs:
  u: {bounds: [-1, 1], weight: 0, rate_weight: 1}
mpc: {horizon: 30}
verify: {steps: 200}
