# A cabinet that is cooled by a fan with three speeds, and is read by a noisy probe. The fan keeps
# a speed for at least 20 s, and rests for at least 30 s. The numbers are ours.
name: fan
plant:
  dt: 10
  ode:
    air: (power - (4 + 12*speed)*(air - room))/9000
    sensed: (air - sensed)/30
parameters:
  power: {range: [60, 400], change: 0.002, unit: W}
  room: {range: [18, 24], unit: degC}
states:
  air: {initial: [28, 42], bounds: [0, 45], margin: 1, target: 35, tolerance: 0.5, unit: degC}
  sensed: {initial: air, weight: 0, unit: degC}
sensors:
  probe: {expr: sensed, noise: 0.05, range: [-40, 125], unit: degC}
inputs:
  speed: {levels: [0, 1, 2, 3], min_on: 20, min_off: 30, weight: 0.01}
mpc:
  horizon: 30
verify:
  steps: 150
