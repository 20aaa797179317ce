# The distillation column of Wood and Berry (1973), in deviations from its operating point.
# Step, limits, weights and ranges are ours.
name: woodberry
plant:
  dt: 1
  time_unit: min
  transfer:
    top: 12.8*exp(-1*s)/(16.7*s + 1)*reflux - 18.9*exp(-3*s)/(21*s + 1)*steam + 3.8*exp(-8.1*s)/(14.9*s + 1)*feed
    bottom: 6.6*exp(-7*s)/(10.9*s + 1)*reflux - 19.4*exp(-3*s)/(14.4*s + 1)*steam + 4.9*exp(-3.4*s)/(13.2*s + 1)*feed
parameters:
  top_sp: {range: [0, 0.8], change: 0.005}
  bottom_sp: {range: [0, 0.5], change: 0.005}
  feed: {range: [-0.25, 0], change: 0.005, unit: lb/min}
outputs:
  top: {target: top_sp, noise: 0.005, unit: "%"}
  bottom: {target: bottom_sp, noise: 0.005, unit: "%"}
inputs:
  reflux: {bounds: [-0.5, 0.5], rate: 0.05, weight: 0, rate_weight: 1, initial: 0, unit: lb/min}
  steam: {bounds: [-0.5, 0.5], rate: 0.05, weight: 0, rate_weight: 1, initial: 0, unit: lb/min}
mpc:
  horizon: 30
verify:
  steps: 200
