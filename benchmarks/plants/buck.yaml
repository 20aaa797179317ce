# A buck converter from 12 V to 5 V, averaged over its period of 10 us, from a cold start and with an unknown load.
# Source: github.com/abhishekdq/MPC-buck, matlab/buck_params.m. The ranges, the current limit and the weights are ours.
name: buck
plant:
  dt: 1e-5
  constants: {L: 100e-6, C: 47e-6, Vd: 0.2, Ron: 0.05}
  ode:
    i: (duty*(supply - Ron*i) - (1 - duty)*Vd - v)/L
    v: (i - v/load)/C
states:
  i: {initial: [0, 2], bounds: [-1, 4], margin: 0.2, unit: A}
  v: {initial: [0, 5.5], unit: V}
outputs:
  out: {expr: v, target: 5, unit: V}
sensors:
  shunt: {expr: i, noise: 0.02, unit: A}
  divider: {expr: v, noise: 0.01, unit: V}
parameters:
  supply: {range: [10, 14], unit: V}
uncertain:
  load: {range: [2, 5], unit: Ohm}
inputs:
  duty: {bounds: [0, 0.95], rate_weight: 5}
mpc:
  horizon: 20
verify:
  steps: 150
export:
  precision: float32
