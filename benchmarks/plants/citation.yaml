# The altitude of a Cessna Citation, with limits on the pitch and the rate of climb.
# Source: the tutorial of muAO-MPC (sys_aircraft.py, in github.com/gergelytakacs/AutomationShield). The starts are ours.
name: citation
plant:
  dt: 0.5
  substeps: 4
  ode:
    attack: -1.2822*attack + 0.98*q - 0.3*elevator
    pitch: q
    q: -5.4293*attack - 1.8366*q - 17*elevator
    altitude: 128.2*(pitch - attack)
states:
  attack: {initial: [-0.02, 0.02], weight: 1014.7, unit: rad}
  pitch: {initial: [-0.05, 0.05], bounds: [-0.349, 0.349], weight: 3.2407, unit: rad}
  q: {initial: [-0.02, 0.02], weight: 5674.8, unit: rad/s}
  altitude: {initial: [-400, 400], weight: 0.3695, unit: m}
inputs:
  elevator: {bounds: [-0.262, 0.262], rate: 0.262, weight: 943.4, initial: 0, unit: rad}
constraints:
  - {expr: "128.2*(pitch - attack) <= 30"}
  - {expr: "128.2*(pitch - attack) >= -30"}
mpc:
  horizon: 10
verify:
  steps: 80
