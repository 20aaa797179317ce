# A gantry crane moves a load four metres, with little swing and without hitting the end stop.
# Millimetres stand beside radians and kilonewtons. The plant and the task are ours.
name: crane

plant:
  dt: 0.2
  constants: {M: 500, m: 200, l: 3, g: 9.81}
  definitions:
    acc: (1000*F + m*sin(swing)*(l*spin^2 + g*cos(swing)))/(M + m*sin(swing)^2)
  ode:
    x: v
    v: 1000*acc
    swing: spin
    spin: -(acc*cos(swing) + g*sin(swing))/l

states:
  x: {initial: [-4200, -3800], bounds: [-5000, 200], margin: 50, weight: 1e-6, unit: mm}
  v: {initial: [-50, 50], bounds: [-1200, 1200], margin: 100, weight: 1e-7, unit: mm/s}
  swing: {initial: [-0.02, 0.02], bounds: [-0.12, 0.12], margin: 0.02, weight: 10, unit: rad}
  spin: {initial: [-0.02, 0.02], weight: 1, unit: rad/s}

inputs:
  F: {bounds: [-0.8, 0.8], weight: 0.5, unit: kN}

mpc:
  horizon: 50

verify:
  steps: 60
  cost_gap: {relative: 0.02}
