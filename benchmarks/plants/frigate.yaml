# A frigate's autopilot by Norrbin's model, at any speed, with a steering machine that turns at most 10 degrees a second.
# Source: github.com/cybergalactic/MSS, VESSELS/frigate.m. The ranges and weights are ours.
name: frigate
plant:
  dt: 1
  substeps: 2
  constants: {speeds: [6, 9, 12], Ks: [0.08, 0.18, 0.23], Ts: [20, 27, 21], n3s: [0.4, 0.6, 0.3], deg: pi/180}
  ode:
    heading: r
    r: (interp(speed, speeds, Ks)*rudder - interp(speed, speeds, n3s)*r^3 - r)/interp(speed, speeds, Ts)
    rudder: clip(helm - rudder, -10*deg, 10*deg)
states:
  heading: {initial: [-45*deg, 45*deg], target: course, weight: 10, unit: rad}
  r: {initial: [-0.01, 0.01], weight: 100, unit: rad/s}
  rudder: {initial: 0, weight: 0, unit: rad}
parameters:
  course: {range: [-45*deg, 45*deg], unit: rad}
  speed: {range: [6, 12], unit: m/s}
inputs:
  helm: {bounds: [-30*deg, 30*deg], weight: 1, unit: rad}
mpc:
  horizon: 40
verify:
  steps: 120
