# With no points, the law is the LQR. It overshoots the upper bound from about 1 start in 150.
name: rare
plant: {dt: 0.5, next: {x: -0.9*x + u}}
states:
  x: {initial: [-1, -0.2], bounds: [-2, 0.763], unit: m}
inputs:
  u: {bounds: [-0.092, 1], weight: 32}
mpc: {horizon: 30}
design: {max_points: 0, guard: false}
verify: {steps: 30, starts: feasible, risk: 0.1, confidence: 0.99}
