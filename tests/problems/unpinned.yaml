# The paper's recipe gives a law that settles beside the target.
name: unpinned
plant: {dt: 1, next: {x: 0.8*x + u}}
states:
  x: {initial: [0.9, 1]}
inputs:
  u: {bounds: [-1, 1], weight: 10}
mpc: {horizon: 12}
design: {recipe: paper}
verify: {steps: 15, risk: 0.1, confidence: 0.9, proof: "off"}
