# The pendulum of Rose, Schaub and Findeisen, with a torque that disturbs it at every step and a
# motor gain known to ±10 %. The disturbance and the uncertainty are ours.
name: pendulum_disturbed

plant:
  dt: 0.1
  integrator: euler
  ode:
    theta: omega
    omega: sin(theta) - gain*u + torque

disturbances:
  torque: {range: [-0.3, 0.3]}

uncertain:
  gain: {range: [0.9, 1.1]}

states:
  theta: {initial: [-9*pi/8, -7*pi/8], weight: 10, unit: rad}
  omega: {initial: [-0.1, 0.1], weight: 1, unit: rad/s}

inputs:
  u: {bounds: [-5, 5], margin: 0.5, weight: 1}

mpc:
  horizon: 30
  delta_q: [1, 1]

verify:
  steps: 60
  cost_gap: {relative: 0.002}
