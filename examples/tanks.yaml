# Johansson's quadruple tank (2000), in its non-minimum-phase setting. Only the lower levels have
# targets; the upper ones follow. Step, weights, bounds and starts are ours.
name: tanks

plant:
  dt: 10
  constants: {g: 981, k1: 3.14, k2: 3.29, split1: 0.43, split2: 0.34}
  definitions:
    out1: 0.071*sqrt(2*g*h1)
    out2: 0.057*sqrt(2*g*h2)
    out3: 0.071*sqrt(2*g*h3)
    out4: 0.057*sqrt(2*g*h4)
  ode:
    h1: (out3 - out1 + split1*k1*v1)/28
    h2: (out4 - out2 + split2*k2*v2)/32
    h3: ((1 - split2)*k2*v2 - out3)/28
    h4: ((1 - split1)*k1*v1 - out4)/32

states:
  h1: {target: 12.6, initial: [5, 9], bounds: [1, 20], margin: 0.3, unit: cm}
  h2: {target: 13, initial: [5, 9], bounds: [1, 20], margin: 0.3, unit: cm}
  h3: {target: free, initial: [2, 4], bounds: [1, 8], margin: 0.4, weight: 0.01, unit: cm}
  h4: {target: free, initial: [2, 4], bounds: [1, 8], margin: 0.4, weight: 0.01, unit: cm}

inputs:
  v1: {bounds: [0, 6], weight: 0.1, unit: V}
  v2: {bounds: [0, 6], weight: 0.1, unit: V}

mpc:
  horizon: 40

verify:
  steps: 60
  cost_gap: {relative: 0.02}
