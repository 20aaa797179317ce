"""Batches of closed-loop runs. The MPC, a kernel law and compiled C are all policies here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, runtime_checkable

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.batch import BatchFunction, StateFunction
from kernelmpc.core.instructions import dense_function
from kernelmpc.model.equations import column
from kernelmpc.model.problem import Problem
from kernelmpc.simulation.closed_loop import ClosedLoop

# From the law's arguments (batch, nz) to the inputs (batch, nu).
Policy = Callable[[Array], Array]


@runtime_checkable
class Firmware(Protocol):
    """A policy for `ClosedLoop.round_firmware`: from the readings to the applied inputs."""

    def __call__(self, readings: Array, /) -> Array: ...

    def argument(self) -> Array:
        """(batch, nz): what the law was last called with."""


@dataclass(frozen=True)
class Runs:
    """The recorded steps of a batch of runs, and how they ended.

    Attributes:
        measure: from z and u to g of the hard limits, and then of the soft ones.
        states: (steps + 1, batch, nz).
        inputs, seen: (steps, batch, nu), and (steps, batch, nz) for the estimate of the state.
        cost: (batch,), see `ClosedLoop`. NaN for a run that went non-finite.
        final: (batch, size), the closed loop's whole state after the last step, recorded or not.
    """

    problem: Problem
    measure: BatchFunction
    states: Array
    inputs: Array
    seen: Array
    cost: Array
    final: Array

    def __getitem__(self, rows: Array) -> "Runs":
        states, inputs, seen = (part[:, rows] for part in (self.states, self.inputs, self.seen))
        return replace(
            self,
            states=states,
            inputs=inputs,
            seen=seen,
            cost=self.cost[rows],
            final=self.final[rows],
        )

    @cached_property
    def _constraints(self) -> Array:
        model, (steps, batch) = self.problem.model, self.inputs.shape[:2]
        limits = model.limits + model.soft_limits
        inputs = np.r_[self.inputs, np.zeros((1, batch, model.nu))]
        g = self.measure(self.states.reshape(-1, model.nz), inputs.reshape(-1, model.nu))[0]
        g = g.reshape(steps + 1, batch, len(limits))
        # The last state has no input.
        g[steps, :, np.array([limit.kind != "state" for limit in limits], bool)] = -np.inf
        return g

    @property
    def limits(self) -> Array:
        """g of each hard constraint, (steps + 1, batch, constraints). It is broken above 0."""
        return self._constraints[..., : len(self.problem.model.limits)]

    @property
    def travel(self) -> Array:
        """(batch, nu): the sum of the sizes of each input's moves."""
        return np.asarray(np.abs(np.diff(self.inputs, axis=0)).sum(0))

    @property
    def soft(self) -> Array:
        """`limits` for the soft bounds."""
        return self._constraints[..., len(self.problem.model.limits) :]


def along(problem: Problem, value: ca.SX, z: Array, u: Array | None = None) -> Array:
    """A vector expression at states (..., nz) and inputs (..., nu), as (..., entries)."""
    model, rows = problem.model, z.reshape(-1, z.shape[-1])
    inputs = np.zeros((len(rows), model.nu)) if u is None else u.reshape(len(rows), model.nu)
    function = BatchFunction(dense_function("along", [model.z, model.u], [value]), compiled=False)
    return function(rows, inputs)[0].reshape(*z.shape[:-1], value.numel())


class Simulator:
    """A closed loop under a policy. Threads may share one.

    Attributes:
        is_direct: whether the policy is given the truth, and its input is applied as it is.
    """

    def __init__(self, problem: Problem, loop: ClosedLoop | None = None) -> None:
        self.problem, self.loop = problem, loop or ClosedLoop.round_law(problem)
        model, loop = problem.model, self.loop
        results = [loop.after, loop.next_truth, loop.applied]
        step = dense_function("step", [loop.state, model.u, loop.w], results)
        self._step = StateFunction(step, advances=True)
        g = column(limit.g for limit in model.limits + model.soft_limits)
        self._measure = BatchFunction(dense_function("limits", [model.z, model.u], [g]))
        self._sense = None
        if loop.seen.shape != loop.truth.shape or not ca.is_equal(loop.seen, loop.truth):
            sense = dense_function("sense", [loop.state, loop.w], [loop.seen])
            self._sense = StateFunction(sense, advances=False)
        self.is_direct = not self._sense and ca.is_equal(loop.applied, model.u)

    @cached_property
    def _on_model(self) -> "Simulator":
        return Simulator(self.problem, ClosedLoop.on_model(self.problem))

    def run(
        self,
        policy: Policy,
        starts: Array,
        unknowns: Array,
        *,
        steps: int | Array | None = None,
        record: int | None = None,
        exact: bool = False,
    ) -> Runs:
        """Simulate from `starts` (batch, nz) under `unknowns` (batch, length, nw).

        Args:
            steps, record: how many steps count towards the cost, and how many are kept. By
                default, all.
            exact: run on the MPC's own model, and give the policy its whole state.
        """
        if exact:
            return self._on_model.run(policy, starts, unknowns, steps=steps, record=record)
        (batch, length), model = unknowns.shape[:2], self.problem.model
        record = length if record is None else record
        states = np.empty((record + 1, batch, model.nz))
        inputs = np.empty((record, batch, model.nu))
        own = policy.argument if record and isinstance(policy, Firmware) else None
        seen = np.empty((record, batch, model.nz)) if self._sense or own else states[:-1]
        first, truth = self.loop.initial(starts, unknowns, length if steps is None else steps)
        state, states[0] = self._step.state(first), truth
        with np.errstate(all="ignore"):
            for k, w in enumerate(unknowns.transpose(1, 0, 2)):
                w = np.ascontiguousarray(w)
                z = self._sense(state, w)[0] if self._sense else truth
                truth, applied = self._step(state, policy(z), w)
                if k < record:
                    seen[k], inputs[k], states[k + 1] = own() if own else z, applied, truth
        final = state.rows()
        cost = final[:, self.loop.cost_index]
        finite = np.isfinite(cost) & np.isfinite(states[-1]).all(1)
        cost = np.where(finite, cost, np.nan)
        return Runs(self.problem, self._measure, states, inputs, seen, cost, final)
