# All that the controller does not know, and a state that nobody cares about.
name: sensed
plant: {dt: 1, next: {x: 0.8*x + gain*u + push + feed, h: 0.5*h + x}}
parameters:
  goal: {range: [0, 1], change: 0.02}
  feed: {range: [-0.02, 0.02], rate: 0.001}
disturbances:
  push: {range: [-0.002, 0.002]}
uncertain:
  gain: {range: [0.95, 1.05]}
states:
  x: {initial: [0, 1]}
  h: {initial: 2*x}
outputs:
  level: {expr: 2*x, target: goal, bounds: [-1, 1.5], soft: 0.001, unit: m}
inputs:
  u: {bounds: [-1, 1], weight: 4}
sensors:
  gauge: {expr: x, noise: 0.002}
mpc: {horizon: 12}
verify: {steps: 30, risk: 0.1, confidence: 0.9}
