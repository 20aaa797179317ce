# The paper's recipe gives a law that settles beside the target.
name: unpinned
plant: {dt: 0.1, ode: {x: 0.05*x + u}}
states:
  x: {initial: [0.9, 1]}
inputs:
  u: {bounds: [-1, 1], weight: 1000}
mpc: {horizon: 30}
design: {recipe: paper}
verify: {steps: 60}
