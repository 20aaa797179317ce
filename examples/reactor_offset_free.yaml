# The unstable stirred tank of reactor.yaml, which here holds its concentration even if the
# reaction's rate is not what the model says.
name: reactor_offset_free
plant:
  dt: 0.5
  definitions:
    rate: 300*conc*exp(-5/temp)
  ode:
    conc: (1 - conc)/20 - rate
    temp: (0.3947 - temp)/20 + rate - 0.117*coolant*(temp - 0.3816)
states:
  conc: {target: 0.263, initial: [0.31, 0.38], bounds: [0.0632, 0.4632], margin: 0.005}
  temp: {target: free, initial: [0.59, 0.65], bounds: [0.4519, 0.8519], margin: 0.005}
inputs:
  coolant: {bounds: [0, 2], margin: 0.05, weight: 0.01}
mpc:
  horizon: 60
  offset_free: true
verify:
  steps: 80
