# A steam-heated exchanger whose thermometer sits far down the pipe, as step tests would give it.
# The numbers are ours.
name: exchanger
plant:
  dt: 2
  transfer:
    outlet: >
      60 + 0.8*exp(-125*s)/((45*s + 1)*(10*s + 1))*(valve - 40)
      - 1.5*exp(-110*s)/(35*s + 1)*(flow - 20)
parameters:
  wanted: {range: [50, 70], change: 0.002, unit: degC}
  flow: {range: [16, 24], change: 0.002, unit: L/min}
outputs:
  outlet: {target: wanted, noise: 0.1, unit: degC}
inputs:
  valve: {bounds: [0, 100], rate: 2, weight: 0, rate_weight: 2, initial: 40, unit: "%"}
mpc:
  horizon: 40
verify:
  steps: 250
