"""One step of the plant with its sensors and estimator, as CasADi expressions.

This is the only definition of the closed loop. `Simulator` steps it under any controller, and the
design differentiates it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.estimator.loop import observer_of
from kernelmpc.mpc.problem import Problem
from kernelmpc.native.batch import BatchFunction
from kernelmpc.native.instructions import dense_function


@dataclass(frozen=True)
class _Carried:
    symbol: ca.SX
    initial: Array
    after: ca.SX


class ClosedLoop:
    """state⁺ = after(state, u, w). The state is z, followed by all that was added with `carry`.

    Args:
        exact: give the controller the true z, also where the file has sensors.

    Attributes:
        readings, seen: the sensors' values y and the law's argument, in the state and w.
        remaining: how many more steps count towards the cost. It goes on below 0.
        cost: the paper's P, equation (7), plus the file's own terminal cost if it has one.
    """

    def __init__(self, problem: Problem, *, exact: bool = False) -> None:
        self.problem, self._carried = problem, list[_Carried]()
        model = problem.model
        self.remaining = self.carry(0, lambda remaining: remaining - 1)
        self.cost = self.carry(0, lambda cost: cost + self._step_cost())
        self.readings = self.seen = model.z
        self._observer_start = None
        if model.sensor_names and not exact:
            observer = observer_of(problem)
            self.readings, self.seen = observer.readings, observer.output
            self._carried.append(
                _Carried(observer.state, np.zeros(observer.state.numel()), observer.after)
            )
            start = dense_function("start", [model.z], [observer.start])
            self._observer_start = BatchFunction(start, compiled=False)

    def _step_cost(self) -> ca.SX:
        model = self.problem.model
        cost = ca.if_else(self.remaining > 0, self.problem.stage_cost, 0)
        if model.terminal_cost is None:
            return cost
        # An MPC that is tuned by its terminal cost spends stage cost to lower that one.
        return cost + ca.if_else(self.remaining == 1, self.at_next(model.terminal_cost), 0)

    def at_next(self, value: ca.SX) -> ca.SX:
        """An expression in z, taken at the next state."""
        return ca.substitute(value, self.problem.model.z, self.problem.model.next)

    def carry(self, initial: float, update: Callable[[ca.SX], ca.SX], size: int = 1) -> ca.SX:
        """Add a vector to the state. `update` maps its symbol to its next value."""
        symbol = ca.SX.sym("carried", size)
        self._carried.append(_Carried(symbol, np.full(size, initial), update(symbol)))
        return symbol

    @property
    def state(self) -> ca.SX:
        return ca.vertcat(self.problem.model.z, *(part.symbol for part in self._carried))

    @property
    def after(self) -> ca.SX:
        return ca.vertcat(self.problem.model.next, *(part.after for part in self._carried))

    def initial(self, starts: Array, steps: int) -> Array:
        """The states (batch, size) at the starts (batch, nz), for a cost over so many steps."""
        carried = np.concatenate([[steps], *(part.initial for part in self._carried[1:])])
        state = np.c_[starts, np.tile(carried, (len(starts), 1))]
        if self._observer_start:
            # The observer's state follows z, `remaining` and `cost`.
            (memory,), first = self._observer_start(starts), starts.shape[1] + 2
            state[:, first : first + memory.shape[1]] = memory
        return state
