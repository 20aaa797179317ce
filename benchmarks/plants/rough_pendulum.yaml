# An upright pendulum on a motor whose strength, and whose lateness within a step, are known only roughly.
name: rough_pendulum
plant:
  dt: 0.05
  constants: {g: 9.81}
  definitions:
    push: gain*((1 - late)*torque + late*delay(torque, 0.05))
  ode:
    angle: speed
    speed: g/l*sin(angle) + push/l^2
uncertain:
  gain: {range: [0.7, 1.3]}
  l: {range: [0.35, 0.65], unit: m}
  late: {range: [0, 1]}
states:
  angle: {initial: [-0.4, 0.4], bounds: [-0.7, 0.7], margin: 0.05, weight: 10, unit: rad}
  speed: {initial: [-0.5, 0.5], weight: 0.1, unit: rad/s}
inputs:
  torque: {bounds: [-8, 8], weight: 0.01, initial: 0, unit: N m}
mpc:
  horizon: 15
verify:
  steps: 40
