# A geared motor lifts an arm to a set-point that is known only at run time, with a torque that
# can change only so fast. The plant and the task are ours.
name: servo

plant:
  dt: 0.05
  constants: {J: 0.2, b: 0.1, load: 1.0}
  ode:
    angle: speed
    speed: (torque - b*speed - load*sin(angle))/J

parameters:
  setpoint: {range: [-1, 1], unit: rad}

states:
  angle: {target: setpoint, initial: [-0.5, 0.5], weight: 10, unit: rad}
  speed: {initial: [-0.2, 0.2], bounds: [-2.5, 2.5], margin: 0.2, weight: 0.5, unit: rad/s}

inputs:
  torque: {bounds: [-2, 2], margin: 0.1, weight: 0.1, rate: [-0.4, 0.4], initial: 0, unit: N m}

mpc:
  horizon: 30

verify:
  steps: 60
  cost_gap: {relative: 0.05, absolute: 0.05}
