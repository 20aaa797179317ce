"""Input noise that explores the MPC's surroundings without leaving it infeasible."""

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.problem import Problem
from kernelmpc.simulation.simulate import Policy

# Shares of an input's range and of its rate, and of a state's scale and a constraint's size.
_OF_RANGE, _OF_RATE, _OF_STATE, _OF_CONSTRAINT = 0.05, 0.25, 0.1, 0.03
# Without an LQR, the MPC is taken to have undone a push after this many steps and any delay.
_OPEN_STEPS = 3


def _room(problem: Problem) -> Array:
    """The noise of each input that the states and their constraints bear, near the target."""
    model, terminal = problem.model, problem.terminal
    limits = problem.limits("state")
    g = ca.vertcat(ca.SX(0, 1), *(limit.g for limit in limits))
    slopes = [ca.jacobian(model.nominal_next, v) for v in (model.z, model.u)]
    slopes.append(ca.jacobian(ca.vertcat(model.x, g), model.z))
    linearise = ca.Function("linearise", [model.z, model.u], slopes)
    a, response, c = (m.full() for m in linearise(terminal.origin[0], terminal.offset[0]))
    steps = _OPEN_STEPS + max(map(len, model.history), default=0)
    if terminal.K is not None:
        a, steps = a + response @ terminal.K[0], model.spec.mpc.horizon

    variance = np.zeros((len(c), model.nu))
    for _ in range(steps):
        variance += (c @ response) ** 2 / 3
        response = a @ response
    margins = np.maximum([limit.margin for limit in limits], _OF_CONSTRAINT * problem.size(g))
    room = np.r_[_OF_STATE * terminal.z_scale[: model.nx], margins]
    return np.fmin.reduce(room[:, None] / (np.sqrt(variance) + 1e-150), 0, initial=np.inf)


def exploring_noise(problem: Problem) -> Array:
    """The half-width of each input's uniform noise. A file that states one keeps it."""
    model = problem.model
    widths = np.diff(model.input_bounds)[:, 0]
    default = _OF_RANGE * np.where(np.isfinite(widths), widths, problem.terminal.u_scale)
    noise = np.minimum(
        np.where(model.input_margins > 0, model.input_margins, default), _room(problem)
    )
    rows = model.remembered
    noise[rows] = np.minimum(noise[rows], _OF_RATE * np.abs(model.rates).min(1))
    stated = [item.noise for item in model.spec.inputs.values()]
    return np.array(
        [own if given is None else given for own, given in zip(noise, stated, strict=True)]
    )


class NoisyPolicy:
    """A policy with noise added to its inputs.

    Args:
        noise: (batch, steps, nu), in the inputs' units.

    Attributes:
        intended: each step's inputs before the noise.
    """

    def __init__(self, problem: Problem, policy: Policy, noise: Array) -> None:
        self._model, self._policy, self._noise = problem.model, policy, noise
        self.intended: list[Array] = []

    def __call__(self, z: Array) -> Array:
        model, noise = self._model, self._noise[:, len(self.intended)]
        self.intended.append(self._policy(z))
        u = np.clip(self.intended[-1] + noise, *model.input_bounds.T)
        # A previous input beyond its rate or tightened bounds could leave the MPC no solution.
        previous, rows = z[:, model.previous], model.remembered
        moved = np.clip(u[:, rows], previous + model.rates[:, 0], previous + model.rates[:, 1])
        u[:, rows] = np.clip(moved, *model.tight_inputs[rows].T)
        return u
