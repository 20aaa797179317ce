# Cold and hot water flow into a stirred tank, whose level must stay above 45. The model, the step
# and that limit are from the manual of ModelPredictiveControl.jl. The ranges and weights are ours.
name: mixing_tank
plant:
  dt: 2
  transfer:
    level: 50 + 1.90/(18*s + 1)*(cold - 10) + 1.90/(18*s + 1)*(hot - 10)
    temp: 30 - 0.74/(8*s + 1)*(cold - 10) + 0.74/(8*s + 1)*(hot - 10)
parameters:
  level_sp: {range: [48, 54], change: 0.02}
  temp_sp: {range: [26, 35], change: 0.02}
outputs:
  level: {target: level_sp, bounds: [45, inf]}
  temp: {target: temp_sp}
inputs:
  cold: {bounds: [0, 20], weight: 0, rate_weight: 0.1}
  hot: {bounds: [0, 20], weight: 0, rate_weight: 0.1}
mpc:
  horizon: 10
verify:
  steps: 75
