"""How far one step of the plant's integrator is from many small ones of the implicit integrator."""

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.batch import BatchFunction
from kernelmpc.core.instructions import dense_function
from kernelmpc.model.integrators import INTEGRATORS
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import PlantSection

_REFERENCE_SUBSTEPS = 64


def _integrated(
    model: Model, integrator: str, substeps: int, z: Array, u: Array, w: Array
) -> Array:
    """The states after one sampling time, with each delayed variable at its mean over that time."""
    h, z = model.spec.plant.dt / substeps, z.copy()
    after = INTEGRATORS[integrator](
        lambda x: ca.substitute(model.equations, model.x, x), model.x, h
    )
    step = BatchFunction(
        dense_function("step", [model.z, model.u, model.w], [after]), compiled=False
    )
    for _ in range(substeps):
        z[:, : model.nx] = step(z, u, w)[0]
    return z[:, : model.nx]


def step_error(problem: Problem, z: Array, u: Array, w: Array, tolerance: float) -> str:
    """The worst error in words, if at some row it exceeds this share of a state's scale."""
    model, plant = problem.model, problem.model.spec.plant
    if not model.continuous or not len(z):
        return ""
    accurate = _integrated(model, "implicit", max(_REFERENCE_SUBSTEPS, 4 * plant.substeps), z, u, w)
    own = _integrated(model, plant.integrator, plant.substeps, z, u, w)
    with np.errstate(invalid="ignore"):
        error = np.abs(own - accurate) / problem.terminal.z_scale[: model.nx]
    error = np.nan_to_num(error[np.isfinite(accurate).all(1)], nan=np.inf)
    worst = error.max(0, initial=0)
    if worst.max() <= tolerance:
        return ""
    return (
        f"one step of plant.integrator '{plant.integrator}' is far from an accurate one: "
        f"{model.arguments[int(worst.argmax())]} is off by {100 * worst.max():.3g} % of its scale"
    )


def finer_steps(plant: PlantSection) -> str:
    """The remedy for `step_error`."""
    if plant.integrator == "implicit":
        return "Raise plant.substeps"
    return "Raise plant.substeps, or for a stiff plant use 'implicit'"
