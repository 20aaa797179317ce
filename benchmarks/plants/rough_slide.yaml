# A slide that stops short of a wall. Its load changes its mass by a factor of three, and its drive may be late.
name: rough_slide
plant:
  dt: 0.1
  definitions:
    push: (1 - late)*force + late*delay(force, 0.1)
  ode:
    x: v
    v: (push - 0.2*v)/mass
uncertain:
  mass: {range: [0.5, 1.5], unit: kg}
  late: {range: [0, 1]}
states:
  x: {initial: [-1, -0.3], bounds: [-1.5, 0.05], margin: 0.02, weight: 10, unit: m}
  v: {initial: [-0.2, 0.2], weight: 0.1, unit: m/s}
inputs:
  force: {bounds: [-3, 3], weight: 0.03, initial: 0, unit: N}
mpc:
  horizon: 20
verify:
  steps: 50
