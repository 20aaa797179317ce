"""The model with which the estimator predicts. The bench certifies whatever is shipped."""

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.instructions import record
from kernelmpc.core.tracing import simplified
from kernelmpc.model.equations import input_span
from kernelmpc.model.problem import Problem

_PROBES = 256
# One Euler step will do if it errs by less than these shares of each state's move and scale.
_OF_MOVE, _OF_SCALE = 0.04, 1e-3


def assumed_start(problem: Problem) -> Array:
    """z before the first reading: the centre of the initial set, with the nominal constants."""
    model = problem.model
    z = problem.starts(np.full((1, model.nz), 0.5))[0]
    for name, item in model.spec.uncertain.items():
        if item.estimate:
            z[model.arguments.index(name)] = item.nominal_value
    return z


def probes(problem: Problem, count: int) -> tuple[Array, Array]:
    """Random starts (nz, count) and inputs (nu, count)."""
    model, rng = problem.model, np.random.default_rng(0)
    z = problem.starts(rng.random((count, model.nz)))
    spans = np.array([input_span(item) for item in model.spec.inputs.values()])
    return z.T, rng.uniform(spans[:, 0], spans[:, 1], (count, model.nu)).T


def _collapsed(problem: Problem, after: ca.SX) -> ca.SX:
    """The next states, with their linear part as one product of matrices if that is shorter."""
    model = problem.model
    v = ca.vertcat(model.z, model.u)
    constant, linear, rest = ca.separate_linear(after - model.x, v, ca.SX(0, 1))
    slope = ca.sparsify(ca.evalf(ca.jacobian(linear, v)))
    shorter = model.x + (slope @ v + ca.evalf(constant) + rest)
    return min(after, shorter, key=lambda value: len(simplified(record([v], value)).steps))


def _euler_will_do(problem: Problem, euler: ca.SX) -> bool:
    """It is tried a few steps into runs too, since a start may be at rest."""
    model, (z, u) = problem.model, probes(problem, _PROBES)
    both = ca.Function("both", [model.z, model.u], [model.nominal_next, euler]).map(_PROBES)
    moves, errors = [], []
    for _ in range(model.spec.mpc.horizon // 2 + 1):
        after, rough = (each.full() for each in both(z, u))
        moves.append(np.abs(after - z)[: model.nx].max(1))
        errors.append(np.abs(after[: model.nx] - rough).max(1))
        z = after
    allowed = np.minimum(
        _OF_MOVE * np.max(moves, 0), _OF_SCALE * problem.terminal.z_scale[: model.nx]
    )
    return bool(np.all(np.max(errors, 0) <= allowed))


def predicted_argument(problem: Problem) -> ca.SX:
    """The model's next z, in z and u, in as few operations as its accuracy allows."""
    model, after = problem.model, ca.SX(problem.model.nominal_next)
    if not model.continuous:
        return after
    euler = model.x + model.spec.plant.dt * model.nominal(model.equations)
    linear = ca.is_linear(after[: model.nx], ca.vertcat(model.z, model.u))
    rough = not linear and _euler_will_do(problem, euler)
    after[: model.nx] = _collapsed(problem, euler if rough else after[: model.nx])
    return after
