# Prey and predators, brought to rest by fishing alone. At the target nobody fishes, so the input is on its bound.
# Source: github.com/do-mpc/do-mpc, examples/Lotka_Volterra. Its input is 0 or 1, and ours a share. The starts are ours.
name: fishery
plant:
  dt: 0.3
  ode:
    prey: prey - prey*predators - 0.4*prey*fishing
    predators: prey*predators - predators - 0.2*predators*fishing
states:
  prey: {initial: [0.5, 1.2], bounds: [0, 2]}
  predators: {initial: [0.7, 1.3], bounds: [0, inf]}
inputs:
  fishing: {bounds: [0, 1], rate_weight: 1, initial: 0}
mpc:
  horizon: 25
  stage_cost: (prey - 1)^2 + (predators - 1)^2
  terminal_cost: (prey - 1)^2 + (predators - 1)^2
verify:
  steps: 100
