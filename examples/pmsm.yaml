# A motor's current loop at 8 kHz, with circular voltage and current limits. Figures from acados' example.
name: pmsm
plant:
  dt: 125e-6
  constants: {Ld: 107e-6, Lq: 150e-6, Rs: 18.15e-3, psi: 13.8e-3, umax: 48/sqrt(3), imax: 155}
  ode:
    id: (ud - Rs*id + we*Lq*iq)/Ld
    iq: (uq - Rs*iq - we*Ld*id - we*psi)/Lq
parameters:
  we: {range: [0, 2000], unit: rad/s}
  id_ref: {range: [-125, 0], unit: A}
  iq_ref: {range: [-80, 80], unit: A}
states:
  id: {initial: [-100, 0], target: id_ref, weight: 1, unit: A}
  iq: {initial: [-80, 80], target: iq_ref, weight: 1, unit: A}
inputs:
  ud: {bounds: [-umax, umax], weight: 0.01, unit: V}
  uq: {bounds: [-umax, umax], weight: 0.01, unit: V}
constraints:
  - {expr: "ud^2 + uq^2 <= umax^2"}
  - {expr: "id^2 + iq^2 <= imax^2", margin: 500}
mpc:
  horizon: 10
verify:
  starts: feasible
  steps: 40
export: {precision: float32}
