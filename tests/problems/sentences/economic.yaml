# It pays to hold x on its bound. Nobody gave a target, and y rests anywhere.
name: economic
plant: {dt: 1, next: {x: 0.9*x + u, y: y}}
states:
  x: {initial: [0, 0.5], bounds: [-1, 1]}
  y: {initial: [-1, 1]}
inputs:
  u: {bounds: [-0.2, 0.2]}
mpc: {horizon: 12, stage_cost: 2 - x + 0.1*u^2}
verify: {steps: 20, risk: 0.1, confidence: 0.9, proof: "off"}
