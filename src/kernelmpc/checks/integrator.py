"""How far one step of the plant's integrator is from many small ones of the implicit integrator."""

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.mpc.problem import Problem
from kernelmpc.plant.integrators import implicit
from kernelmpc.spec.schema import PlantSection

_REFERENCE_SUBSTEPS = 64


def step_error(problem: Problem, z: Array, u: Array, w: Array, tolerance: float) -> str:
    """The worst error in words, if at some row it exceeds this share of a state's scale."""
    model, plant = problem.model, problem.model.spec.plant
    if not model.continuous or not len(z):
        return ""
    h = plant.dt / max(_REFERENCE_SUBSTEPS, 4 * plant.substeps)
    small = implicit(lambda at: ca.substitute(model.equations, model.x, at), model.x, h)
    fine, coarse = (
        ca.Function("step", [model.z, model.u, model.w], [after]).map(len(z))
        for after in (small, model.next)
    )
    accurate = z.copy()
    for _ in range(round(plant.dt / h)):
        accurate[:, : model.nx] = fine(accurate.T, u.T, w.T).full().T
    error = np.abs(coarse(z.T, u.T, w.T).full().T - accurate) / problem.terminal.z_scale
    error = np.nan_to_num(error[np.isfinite(accurate).all(1), : model.nx], nan=np.inf)
    worst = error.max(0, initial=0)
    if worst.max() <= tolerance:
        return ""
    return (
        f"one step of plant.integrator '{plant.integrator}' is far from an accurate one: "
        f"{model.arguments[int(worst.argmax())]} is off by {100 * worst.max():.3g} % of its scale"
    )


def finer_steps(plant: PlantSection) -> str:
    """The remedy for `step_error`."""
    stiff = ", or for a stiff plant use 'implicit'" * (plant.integrator != "implicit")
    return f"Raise plant.substeps{stiff}"
