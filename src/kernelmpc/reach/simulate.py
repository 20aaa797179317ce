"""Closed loops. The MPC, a kernel controller and compiled C are all just policies here."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.estimator.kalman import memory_of, readings
from kernelmpc.mpc.problem import Problem
from kernelmpc.native.batch import BatchFunction
from kernelmpc.native.instructions import dense_function
from kernelmpc.reach.noise import exploring_noise

Policy = Callable[[Array], Array]


@dataclass(frozen=True)
class Sensing:
    """A policy that is given the readings, and has an estimator of its own."""

    step: Policy


@dataclass(frozen=True)
class Tail:
    """What runs do after their recorded steps.

    Attributes:
        worst, when: (batch, constraints), the largest g, and the first step at which it is above 0.
        low, high: (batch, states), the range of the distance from the target over the hold.
    """

    worst: Array
    when: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class Runs:
    """A batch of closed-loop runs.

    Attributes:
        states: (steps + 1, batch, nz).
        inputs: (steps, batch, nu).
        cost: (batch,), the paper's P, equation (7). NaN for a run that went non-finite.
        limits: (steps + 1, batch, constraints), g of each true constraint in the model's order.
            It is −inf for constraints on inputs at the last step, which has none.
        soft: (steps + 1, batch, soft bounds), the same for these.
        seen: (steps, batch, nz), what the policy was given. NaN for one that is `Sensing`.
    """

    states: Array
    inputs: Array
    cost: Array
    limits: Array
    soft: Array
    seen: Array
    tail: Tail | None = None


class Simulator:
    """The true plant, with the stage cost, the untightened constraints and the sensors."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        model = problem.model
        g, soft = (
            ca.vertcat(ca.SX(0, 1), *(limit.g for limit in limits))
            for limits in (model.limits, model.soft_limits)
        )
        outputs = [model.next, problem.stage_cost, g, soft, problem.error[: model.nx]]
        self._step = BatchFunction(dense_function("step", [model.z, model.u, model.w], outputs))
        self._on_inputs = np.array([limit.kind != "state" for limit in model.limits], bool)
        if model.sensor_names:
            self._memory = m = memory_of(problem)
            self._read, self._observe, self._remember = (
                BatchFunction(dense_function("sense", symbols, [value]))
                for symbols, value in (
                    ([model.z, model.w], readings(problem, m)),
                    ([m.memory, m.y], m.observe),
                    ([m.memory, model.z, model.u], m.remember_reading),
                )
            )

    def _acting(
        self, policy: Policy | Sensing, rows: int, exact: bool
    ) -> Callable[..., tuple[Array, Array]]:
        """From the true z and w to what the policy sees, and its input."""
        if isinstance(policy, Sensing):
            return lambda z, w: (np.nan * z, policy.step(self._read(z, w)[0]))
        if exact or not self.problem.model.sensor_names:
            return lambda z, _: (z, policy(z))
        memory = np.tile(self._memory.initial, (rows, 1))

        def estimating(z: Array, w: Array) -> tuple[Array, Array]:
            (seen,) = self._observe(memory, *self._read(z, w))
            u = policy(seen)
            memory[:] = self._remember(memory, seen, u)[0]
            return seen, u

        return estimating

    def run(
        self,
        policy: Policy | Sensing,
        starts: Array,
        unknowns: Array,
        later: Array | None = None,
        hold: int = 0,
        *,
        exact: bool = False,
    ) -> Runs:
        """Simulate from `starts` (batch, nz) under `unknowns` (batch, steps, nw).

        Args:
            later, hold: the unknowns of further steps, and how many of those are the hold.
            exact: give the policy the true state, also where there are sensors.
        """
        (batch, steps), model = unknowns.shape[:2], self.problem.model
        states, limits, soft = (
            np.empty((steps + 1, batch, size))
            for size in (model.nz, len(model.limits), len(model.soft_limits))
        )
        inputs, seen = np.empty((steps, batch, model.nu)), np.empty((steps, batch, model.nz))
        states[0], cost, act = starts, np.zeros(batch), self._acting(policy, batch, exact)
        with np.errstate(all="ignore"):
            for k, w in enumerate(unknowns.transpose(1, 0, 2)):
                seen[k], inputs[k] = act(states[k], w)
                states[k + 1], stage, limits[k], soft[k], _ = self._step(states[k], inputs[k], w)
                cost += stage[:, 0]
            limits[-1], soft[-1] = self._step(states[-1], inputs[-1], unknowns[:, -1])[2:4]
            tail = None if later is None else self._go_on(act, states[-1], later, steps, hold)
        limits[-1, :, self._on_inputs] = -np.inf
        finite = np.all(np.isfinite(states).all(0), axis=1) & np.all(
            np.isfinite(inputs).all(0), axis=1
        )
        cost[~(finite & np.isfinite(cost))] = np.nan
        return Runs(states, inputs, cost, limits, soft, seen, tail)

    def _go_on(self, act: Callable, z: Array, later: Array, first: int, hold: int) -> Tail:
        """Only extremes are kept, since a tail may be thousands of steps long."""
        model, steps = self.problem.model, later.shape[1]
        worst = np.full((len(z), len(model.limits)), -np.inf)
        kept = np.zeros(worst.shape, int)
        low, high = np.full((len(z), model.nx), np.inf), np.full((len(z), model.nx), -np.inf)
        for k, w in enumerate(later.transpose(1, 0, 2)):
            z, _, g, _, error = self._step(z, act(z, w)[1], w)
            np.maximum(worst, g, out=worst)
            kept += worst <= 0
            if k >= steps - hold:
                low, high = np.minimum(low, error), np.maximum(high, error)
        return Tail(worst, first + kept, low, high)


class Explorer:
    """A policy with noise on its inputs, uniform within `exploring_noise`.

    Attributes:
        intended: each step's inputs before the noise.
    """

    def __init__(self, problem: Problem, policy: Policy, unit_noise: Array) -> None:
        self._model, self._policy, self._unit = problem.model, policy, unit_noise
        self._noise = exploring_noise(problem)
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
