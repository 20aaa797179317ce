# The Klatt-Engell reactor, with the numbers of do-mpc's approximate-MPC example. Time is in hours.
# Margins, the box of starts and the cost gap are ours.
name: klatt_engell

plant:
  dt: 0.005
  time_unit: h
  python: klatt_engell.py:reactor

states:
  a: {initial: [0.7, 0.9], bounds: [0.1, 2], margin: 0.02, unit: mol/l}
  b: {initial: [0.4, 0.6], bounds: [0.1, 2], margin: 0.02, unit: mol/l}
  T: {initial: [132.14, 136.14], bounds: [50, 140], margin: 1, unit: °C}
  Tk: {initial: [128, 132], bounds: [50, 140], margin: 1, unit: °C}

inputs:
  F: {bounds: [5, 100], margin: 1, rate_weight: 0.1/100^2, initial: 5, unit: 1/h}
  Qd: {bounds: [-8500, 0], margin: 100, rate_weight: 1e-3/2000^2, initial: 0, unit: kJ/h}

mpc:
  horizon: 20
  stage_cost: (a - 0.7)^2 + (b - 0.6)^2
  terminal_cost: (a - 0.7)^2 + (b - 0.6)^2
  terminal: none

verify:
  steps: 100
  cost_gap: {relative: 0.02, absolute: 1e-4}
