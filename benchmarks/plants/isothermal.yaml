# A first-order reaction in a stirred tank, as in nMPyC's chemical reactor. Its terminal equality is
# left out, and the range of the starts is ours.
name: isothermal
plant:
  dt: 0.5
  time_unit: min
  constants: {V: 10, rate: 1.2}
  next:
    A: A + 0.5*(Q/V*(1 - A) - rate*A)
    B: B + 0.5*(-Q/V*B + rate*B)
states:
  A: {initial: [0.1, 0.9], bounds: [0, inf], unit: mol/L}
  B: {initial: [0.1, 0.9], bounds: [0, inf], unit: mol/L}
inputs:
  Q: {bounds: [0, 20], unit: L/min}
mpc:
  horizon: 15
  stage_cost: 0.5*(A - 0.5)^2 + 0.5*(B - 0.5)^2 + 0.5*(Q - 12)^2
verify:
  steps: 100
