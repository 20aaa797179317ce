"""What a law is fitted to: the MPC's inputs, and each run's use of the room that it is given."""

from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.design.data import DesignData
from kernelmpc.design.parametrisation import Parametrisation
from kernelmpc.estimator.kalman import memory_of, readings
from kernelmpc.native.scan import Recursion, Scan
from kernelmpc.reach.cases import LOCAL, START, Cases
from kernelmpc.reach.sampling import later_unknowns
from kernelmpc.reach.settling import Settling

# A run is held within this many reaches of the target, so that one that diverges stays finite.
_CAGE = 3
# A local case may cost this much more than the MPC, whatever the specification says.
_LOCAL_ALLOWANCE = 0.3
_NEVER = -1e30


def imitation(data: DesignData, coding: Parametrisation) -> Scan:
    """From (z, 0) and a label to each input's error, in its scale."""
    model, scale = data.problem.model, ca.DM(data.problem.terminal.u_scale)
    before, label = ca.SX.sym("error", model.nu), ca.SX.sym("label", model.nu)
    parts, raw = coding.expressions(model.z)
    error = (raw - label) / scale
    # Going beyond a label that lies on a limit is no error, since clipping undoes it.
    beyond = coding.prior.clip_expression(model.z, label + ca.sign(error) * scale) - label
    error = ca.if_else(ca.fabs(beyond) < 1e-4 * scale, 0, error)
    state, after = ca.vertcat(model.z, before), ca.vertcat(model.z, error)
    return Scan(Recursion(state, ca.SX(0, 1), label, after=after, results=before, **parts))


class ClosedLoop:
    """The judge, with gradients. A run gives the share that it uses of its cost allowance, of the
    settling's room, and of each margin. Above 1, it fails.

    Args:
        buyout: let a run end at any step for a multiple of V. One that nearly arrives and then
            falls away so learns to get closer, where its true cost would teach it to fall sooner.
    """

    def __init__(self, data: DesignData, coding: Parametrisation, *, buyout: bool = False) -> None:
        self._data, model = data, data.problem.model
        self._carried: list[tuple[Any, Array, Any]] = []
        self._step = ca.SX.sym("step")

        memory = memory_of(data.problem) if model.sensor_names else None
        seen = model.z
        if memory:
            seen = ca.substitute(memory.observe, memory.y, readings(data.problem, memory))
            after = ca.substitute(memory.remember_reading, model.z, seen)
            self._carried.append((memory.memory, memory.initial, after))
        parts, raw = coding.expressions(seen)
        self._carried.append((self._step, np.zeros(1), self._step + 1))

        row = reference, allowance, whole, two_sided, price = ca.vertsplit(ca.SX.sym("row", 5))
        cost = self._cost()
        if buyout:
            offer = cost + price * data.problem.lyapunov
            cost = ca.fmin(cost, self._carry(1, -_NEVER, lambda best: ca.fmin(best, offer)))
        gap = (cost - reference) / allowance
        rest = [self._unsettled(data.judge.settling)] if data.judge.settling else []
        results = [ca.fmax(gap, -two_sided * gap), *(whole * used for used in rest)]
        results += self._margins(whole)

        symbols, self._initial, updates = zip(*self._carried, strict=True)
        after = ca.vertcat(self._caged(), *updates)
        after = ca.substitute(after, model.u, coding.prior.clip_expression(seen, raw))
        state, results = ca.vertcat(model.z, *symbols), ca.vertcat(*results)
        self.scan = Scan(
            Recursion(state, model.w, ca.vertcat(*row), after=after, results=results, **parts)
        )

    def _carry(self, size: int, initial: float, update: Any) -> Any:
        """A further entry of the recursion's state."""
        symbol = ca.SX.sym("carried", size)
        self._carried.append((symbol, np.full(size, initial), update(symbol)))
        return symbol

    def _caged(self) -> Any:
        model, terminal = self._data.problem.model, self._data.problem.terminal
        cage = _CAGE * np.maximum(self._data.reach, terminal.z_scale) + model.periods * 1e3
        cage += np.abs(terminal.origin[1:]).sum(0)
        return ca.fmin(ca.fmax(model.next, terminal.origin[0] - cage), terminal.origin[0] + cage)

    def _cost(self) -> Any:
        counts = self._step < self._data.spec.verify.steps
        return self._carry(1, 0, lambda cost: cost + counts * self._data.problem.stage_cost)

    def _unsettled(self, settling: Settling) -> Any:
        problem, nx = self._data.problem, self._data.problem.model.nx
        holding, error = self._step >= settling.steps - settling.hold, problem.error[:nx]
        high, depth = (
            self._carry(nx, _NEVER, lambda far, e=e: ca.if_else(holding, ca.fmax(far, e), far))
            for e in (error, -error)
        )
        shares = ca.fmax(high, depth) / settling.radius, (high + depth) / (2 * settling.band)
        return ca.mmax(ca.vertcat(*shares))

    def _margins(self, whole: Any) -> list[Any]:
        data, model, shares = self._data, self._data.problem.model, []
        for i, limit in enumerate(model.limits):
            if not data.clipped[i]:
                g = (
                    ca.substitute(limit.g, model.z, model.next)
                    if limit.kind == "state"
                    else limit.g
                )
                worst = self._carry(1, _NEVER, lambda worst, g=g: ca.fmax(worst, g))
                counts = 1 if data.judge.on_inputs[i] else whole
                shares.append(counts * (1 + worst / data.judge.room[i]))
        return shares

    def arrays(self, cases: Cases, price: float = 0) -> list[Array]:
        """The starts, drives and data that `scan` takes for each case. `price` is the buyout's."""
        data, local = self._data, cases.kind == LOCAL
        allowance = np.where(
            local, _LOCAL_ALLOWANCE * cases.mpc_cost, data.judge.allowance(cases.mpc_cost)
        )
        two_sided = ~local & (data.spec.verify.scope == "hull")
        later = later_unknowns(data.problem.model, cases.unknowns, data.judge.later_steps)
        return [
            np.c_[cases.start, np.tile(np.concatenate(self._initial), (len(cases), 1))],
            np.concatenate([cases.unknowns, later], axis=1),
            np.c_[
                cases.mpc_cost,
                allowance,
                cases.kind == START,
                two_sided,
                np.full(len(cases), price),
            ],
        ]
