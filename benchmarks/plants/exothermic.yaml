# Pannocchia and Rawlings' reactor, with the constants of the example in MPCTools. The concentration
# and the level are controlled, and the inflow is not measured. The ranges and weights are ours.
name: exothermic
plant:
  dt: 1
  time_unit: min
  substeps: 8
  constants: {T0: 350, c0: 1, r: 0.219, k0: 7.2e10, E: 8750, U: 54.94, rho: 1000, Cp: 0.239, dH: -5e4}
  definitions:
    rate: k0*c*exp(-E/T)
    area: pi*r^2
  ode:
    c: F0*(c0 - c)/(area*h) - rate
    T: F0*(T0 - T)/(area*h) - dH/(rho*Cp)*rate + 2*U/(r*rho*Cp)*(Tc - T)
    h: (F0 - F)/area
uncertain:
  F0: {range: [0.095, 0.105], unit: m^3/min}
states:
  c: {initial: [0.85, 0.9], unit: kmol/m^3}
  T: {initial: [320, 326], unit: K}
  h: {initial: [0.6, 0.72], unit: m}
outputs:
  c: {target: 0.878, weight: 1/0.878^2, unit: kmol/m^3}
  h: {target: 0.659, weight: 1/0.659^2, bounds: [0.4, 1], unit: m}
inputs:
  Tc: {bounds: [285, 315], weight: 1/300^2, unit: K}
  F: {bounds: [0.05, 0.15], weight: 1/0.1^2, unit: m^3/min}
mpc:
  horizon: 15
verify:
  steps: 50
