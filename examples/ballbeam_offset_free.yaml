# A ball on a beam whose motor is commanded in speed. It ends at its goal under a load, a weak motor
# or a beam that is off level. Plant and weights are those of a QPgen example; the rest is ours.
name: ballbeam_offset_free
plant:
  dt: 0.05
  constants: {g: 9.80665, motor: 0.44}
  A: [[0, 1, 0], [0, 0, -5*g/7], [0, 0, 0]]
  B: [0, 0, motor]
parameters:
  goal: {range: [-0.4, 0.4], unit: m}
states:
  pos: {initial: [-0.4, 0.4], bounds: [-0.55, 0.55], margin: 0.02, weight: 400, target: goal, unit: m}
  speed: {initial: [-0.2, 0.2], weight: 5, unit: m/s}
  tilt: {initial: [-0.1, 0.1], bounds: [-pi/4, pi/4], margin: 0.05, weight: 0, unit: rad}
inputs:
  volts: {bounds: [-10, 10], weight: 0.25, unit: V}
mpc:
  horizon: 40
  offset_free: true
verify:
  steps: 80
