# Cruise control in fourth gear, on a hill and with a load that the controller does not know.
# Source: github.com/python-control/python-control, examples/cruise-control.py. The ranges and weights are ours.
name: cruise
plant:
  dt: 0.2
  constants: {g: 9.8, Cr: 0.01, Cd: 0.32, rho: 1.3, area: 2.4, ratio: 12, Tm: 190, peak: 420, beta: 0.4}
  definitions:
    torque: max(Tm*(1 - beta*(ratio*v/peak - 1)^2), 0)
  ode:
    v: (ratio*torque*throttle - 0.5*rho*Cd*area*abs(v)*v)/m - g*sin(slope*pi/180) - g*Cr*sign(v)
states:
  v: {initial: [18, 30], unit: m/s}
outputs:
  speed: {expr: v, target: wanted, unit: m/s}
sensors:
  speedometer: {expr: v, noise: 0.05, unit: m/s}
parameters:
  wanted: {range: [20, 28], unit: m/s}
uncertain:
  m: {range: [1300, 2000], unit: kg}
  slope: {range: [0, 3], unit: deg}
inputs:
  throttle: {bounds: [0, 1], rate_weight: 20}
mpc:
  horizon: 25
verify:
  steps: 200
export:
  precision: float32
