"""Closed loops. The MPC, a kernel controller and compiled C are all just policies here."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.mpc.problem import Problem
from kernelmpc.native.batch import BatchFunction
from kernelmpc.native.instructions import dense_function

Policy = Callable[[Array], Array]


@dataclass(frozen=True)
class Runs:
    """A batch of closed-loop runs.

    Attributes:
        states: (steps + 1, batch, nz).
        inputs: (steps, batch, nu).
        cost: (batch,), the paper's P, equation (7). NaN for a run that went non-finite.
        limits: (steps + 1, batch, constraints), g of each true constraint in the model's order.
            It is −inf for constraints on inputs at the last step, which has none.
    """

    states: Array
    inputs: Array
    cost: Array
    limits: Array


class Plant:
    """The true plant, with the stage cost and the untightened constraints."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        model = problem.model
        g = ca.vertcat(ca.SX(0, 1), *(limit.g for limit in model.limits))
        outputs = [model.next, problem.stage_cost, g]
        self._step = BatchFunction(dense_function("step", [model.z, model.u, model.w], outputs))
        self._on_inputs = np.array([limit.kind != "state" for limit in model.limits], bool)

    def run(self, policy: Policy, starts: Array, unknowns: Array) -> Runs:
        """Simulate from `starts` (batch, nz) under `unknowns` (batch, steps, nw)."""
        (batch, steps), model = unknowns.shape[:2], self.problem.model
        states, inputs = np.empty((steps + 1, batch, model.nz)), np.empty((steps, batch, model.nu))
        limits, cost = np.empty((steps + 1, batch, len(model.limits))), np.zeros(batch)
        states[0] = starts
        with np.errstate(all="ignore"):
            for k in range(steps):
                inputs[k] = policy(states[k])
                states[k + 1], stage, limits[k] = self._step(states[k], inputs[k], unknowns[:, k])
                cost += stage[:, 0]
            limits[-1] = self._step(states[-1], inputs[-1], unknowns[:, -1])[2]
        limits[-1, :, self._on_inputs] = -np.inf
        finite = np.all(np.isfinite(states).all(0), axis=1) & np.all(
            np.isfinite(inputs).all(0), axis=1
        )
        cost[~(finite & np.isfinite(cost))] = np.nan
        return Runs(states, inputs, cost, limits)


class Explorer:
    """A policy with noise on its inputs, uniform within `Problem.noise`.

    Attributes:
        intended: each step's inputs before the noise.
    """

    def __init__(self, problem: Problem, policy: Policy, unit_noise: Array) -> None:
        self._model, self._policy, self._unit = problem.model, policy, unit_noise
        self._noise = problem.noise
        self.intended: list[Array] = []

    def __call__(self, z: Array) -> Array:
        model, unit = self._model, self._unit[:, len(self.intended)]
        self.intended.append(self._policy(z))
        u = np.clip(self.intended[-1] + (2 * unit - 1) * self._noise, *model.input_bounds.T)
        # A previous input beyond its rate or tightened bounds could leave the MPC no solution.
        previous, rows = z[:, model.previous], model.remembered
        moved = np.clip(u[:, rows], previous + model.rates[:, 0], previous + model.rates[:, 1])
        u[:, rows] = np.clip(moved, *model.tight_inputs[rows].T)
        return u
