"""The target and the terminal ingredients K, P and α. `ingredients` runs these steps:

1. `target` solves the equations of `steady_states`, by `equilibria` or `optimum`, for a `Resting`.
2. `local_laws` picks K and P from those that `linearisation` and `lqr` offer.
3. `assembly` makes them functions of the parameters, by `following` and `scheduling`.
4. `level` finds α, and `reachable` tries the MPC.
"""
