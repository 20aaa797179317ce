# A heater that acts through eight equal lags, as through a thick wall. The numbers are ours.
name: eight_lags
plant:
  dt: 2
  transfer:
    temperature: 80/(6*s + 1)^8*heater
outputs:
  temperature: {target: wanted, noise: 0.05, unit: K}
parameters:
  wanted: {range: [10, 60], unit: K}
inputs:
  heater: {bounds: [0, 1], rate_weight: 100}
mpc:
  horizon: 50
verify:
  steps: 120
