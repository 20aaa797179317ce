# Johansson's quadruple tank (2000) in its minimum-phase setting, with sensors in the lower tanks
# only. Their levels end at the set-points even if a pump is weak. All but the plant is ours.
name: tanks_offset_free
plant:
  dt: 5
  constants: {g: 981, k1: 3.33, k2: 3.35, split1: 0.7, split2: 0.6}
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
sensors:
  left: {expr: h1, noise: 0.02, unit: cm}
  right: {expr: h2, noise: 0.02, unit: cm}
states:
  h1: {initial: [9, 15], unit: cm}
  h2: {initial: [9, 15], unit: cm}
  h3: {initial: [1.5, 2.5], unit: cm}
  h4: {initial: [1, 2], unit: cm}
outputs:
  h1: {target: 12.4, bounds: [1, 20], margin: 0.3, unit: cm}
  h2: {target: 12.7, bounds: [1, 20], margin: 0.3, unit: cm}
inputs:
  v1: {bounds: [1, 6], weight: 0.5, unit: V}
  v2: {bounds: [1, 6], weight: 0.5, unit: V}
mpc:
  horizon: 20
verify:
  steps: 80
