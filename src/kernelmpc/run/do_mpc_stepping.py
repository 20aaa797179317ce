"""An integrator to stand in for do-mpc's collocation."""

from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.model.equations import input_span
from kernelmpc.model.model import Model
from kernelmpc.run.mapping import read_mapping

_CHOICES = [(name, substeps) for substeps in (1, 2, 4, 8) for name in ("rk4", "implicit")]
_PROBES = 32
# The error of one step, as a share of how far the state moves in a step.
_ACCURATE = 1e-3


def _steps(problem: dict[str, Any], integrator: str, substeps: int) -> tuple[Array, Array]:
    """Seeded states from the initial set, and where one step takes them under seeded inputs."""
    plant = problem["plant"] | {"integrator": integrator, "substeps": substeps}
    model = Model(read_mapping(problem | {"plant": plant}))
    inputs = np.array([input_span(item) for item in model.spec.inputs.values()])
    past = np.zeros((len(model.previous), 2))
    ranges = np.r_[model.initial_states, model.parameter_ranges, past, inputs]
    unit = np.random.default_rng(0).random((len(ranges), _PROBES))
    points = ranges[:, :1] + unit * np.ptp(ranges, axis=1, keepdims=True)
    step = ca.Function("step", [ca.vertcat(model.z, model.u)], [model.nominal_next[: model.nx]])
    return points[: model.nx], step(points).full()


def accurate_stepping(problem: dict[str, Any], lost: list[str]) -> dict[str, Any]:
    """The cheapest `integrator` and `substeps` that twice as many substeps would hardly change."""
    if "ode" not in problem["plant"]:
        read_mapping(problem)
        return {}
    errors: dict[tuple[str, int], float] = {}
    for name, substeps in _CHOICES:
        try:
            (start, coarse), (_, fine) = (
                _steps(problem, name, n) for n in (substeps, 2 * substeps)
            )
        except KernelMpcError:
            if not errors:
                raise
            # The model has outgrown the limit on operations.
            break
        with np.errstate(all="ignore"):
            error = np.abs(coarse - fine).max(1) / (np.abs(fine - start).max(1) + 1e-300)
        errors[name, substeps] = np.nan_to_num(error, nan=np.inf).max()
        if errors[name, substeps] <= _ACCURATE:
            break
    name, substeps = best = min(errors, key=lambda choice: errors[choice])
    if errors[best] > _ACCURATE:
        lost.append(
            f"the collocation. {substeps} step(s) of '{name}' stand in for it, and err by "
            f"{100 * errors[best]:.2g} % of a state's move. Raise plant.substeps for more accuracy"
        )
    return {"integrator": name, "substeps": substeps}
