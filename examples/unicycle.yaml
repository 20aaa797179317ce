# A unicycle drives to the origin past a round obstacle. Its linearisation at rest cannot be
# stabilised, so there is no terminal set and no LQR. The task is ours.
name: unicycle

plant:
  dt: 0.2
  ode:
    x: v*cos(heading)
    y: v*sin(heading)
    heading: turn

states:
  x: {initial: [-4.2, -3.8], unit: m}
  y: {initial: [0.3, 0.7], unit: m}
  heading: {initial: [-0.2, 0.2], unit: rad}

inputs:
  v: {bounds: [-0.5, 1], margin: 0.05, unit: m/s}
  turn: {bounds: [-1.5, 1.5], margin: 0.1, unit: rad/s}

constraints:
  - {expr: "(x + 2)^2 + y^2 >= 0.8^2", margin: 0.1}

mpc:
  horizon: 25
  stage_cost: x^2 + y^2 + 0.1*heading^2 + 0.5*v^2 + 0.2*turn^2
  terminal_cost: 10*(x^2 + y^2) + heading^2
  terminal: none

verify:
  steps: 40
  cost_gap: {relative: 0.02}
