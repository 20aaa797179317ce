"""What a run must do to pass, as CasADi expressions. This is the only definition of a failure.

`Judge` evaluates it for any controller, and the design differentiates it. Each requirement gives an
*excess*: the share of its allowance that the run uses, less 1. A run passes if none is above 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.rounding import up
from kernelmpc.model.equations import column
from kernelmpc.model.model import Limit
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import CostGap, DesignSpec, Verify
from kernelmpc.simulation.cases import LOCAL, SEARCHED, START, Cases
from kernelmpc.simulation.closed_loop import ClosedLoop
from kernelmpc.simulation.sampling import later_unknowns
from kernelmpc.simulation.survey import Survey

# The columns of an excess. The hard constraints follow, in the model's order.
COST, TRACKING, SETTLING, DIVERGENCE, LIMITS = range(5)
# Over this last share of `verify.steps`, an output's error may be this multiple of the MPC's.
TRACKING_WINDOW, TRACKING_FACTOR = 0.1, 1.5
# A constraint without a margin is given this share of its size as a yardstick.
_LEAST_ROOM = 0.01
# Shares of the stage cost over the scales: the default absolute gap, and the round-off of a cost.
_DEFAULT_ABSOLUTE, _ROUND_OFF = 1e-3, {"float64": 1e-13, "float32": 1e-10}
# Next to the target a run may cost this much more than the MPC's, since any gap is tiny there.
_LOCAL_ALLOWANCE = 0.3
_NEVER = -1e30


def allowed_gap(problem: Problem, verify: Verify, precision: str) -> CostGap:
    """The file's cost gap, with an absolute part that is never below round-off."""
    stated, size = verify.cost_gap, float(problem.size(problem.smooth_cost)[0])
    least = _ROUND_OFF[precision] * verify.steps if stated else _DEFAULT_ABSOLUTE
    stated = stated or CostGap(relative=0.02)
    return stated.model_copy(update={"absolute": max(stated.absolute, float(up(least * size, 1)))})


def rooms(problem: Problem, limits: list[Limit]) -> Array:
    """Each constraint's margin, or else a small share of its size."""
    sizes = problem.size(column(limit.g for limit in limits))
    return np.array([a.margin or _LEAST_ROOM * b for a, b in zip(limits, sizes, strict=True)])


@dataclass(frozen=True)
class Judgement:
    """A batch of runs, judged.

    Attributes:
        excess: (runs, LIMITS + constraints). It is inf where it could not be computed.
        gap: the run's cost less the MPC's. Under `scope: hull`, the size of that.
        settled_error: (runs, settled outputs), the largest error over the hold.
    """

    excess: Array
    gap: Array
    settled_error: Array

    def __getitem__(self, rows: Array) -> "Judgement":
        return Judgement(self.excess[rows], self.gap[rows], self.settled_error[rows])

    @classmethod
    def join(cls, parts: Sequence["Judgement"]) -> "Judgement":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    @property
    def failed(self) -> Array:
        return self.excess.max(1) > 0

    @property
    def unsafe(self) -> Array:
        """Whether a run breaks a hard constraint or diverges."""
        return self.excess[:, DIVERGENCE:].max(1) > 0

    @property
    def severity(self) -> Array:
        """The largest share of any allowance that a run uses."""
        return 1 + self.excess.max(1)


class Requirements:
    """The closed loop, with the running extremes that the requirements need.

    Attributes:
        row: the symbols of what is known of a case beforehand. `rows` gives their values.
        results: in the loop's last state and `row`. `judgement` reads their values.
        length: the steps of a whole run, which goes on after `verify.steps` until it has settled.
    """

    def __init__(self, problem: Problem, spec: DesignSpec, survey: Survey) -> None:
        self.problem, self.verify, self.loop = problem, spec.verify, ClosedLoop.round_law(problem)
        self.settling = survey.settling and survey.settling.for_design(spec.design)
        self.length = self.settling.steps if self.settling else spec.verify.steps
        self.gap = allowed_gap(problem, spec.verify, spec.export.precision)
        self.room = rooms(problem, problem.model.limits)

        mpc_cost, allowance, kind = ca.vertsplit(ca.SX.sym("case", 3))
        mpc_error = ca.SX.sym("mpc_error", len(problem.outputs))
        self.row = ca.vertcat(mpc_cost, allowance, kind, mpc_error)
        gap = self.loop.cost - mpc_cost
        if spec.verify.scope == "hull":
            gap = ca.if_else(kind == LOCAL, gap, ca.fabs(gap))
        tracking, settling, settled_error = self._likeness(mpc_error)
        # Boxes reach where no run does, so their states answer for the cost and the inputs alone.
        whole = ca.logic_or(kind == START, kind == SEARCHED)
        limits = self._limits(whole)
        self.results = ca.vertcat(
            ca.if_else(kind == SEARCHED, -1, gap / allowance - 1),
            ca.if_else(kind == START, ca.vertcat(tracking, settling), -ca.SX.ones(2)),
            self._divergence(survey.envelope, whole),
            *limits,
            gap,
            settled_error,
        )

    def _largest(self, value: ca.SX, counts: ca.SX | bool = True) -> ca.SX:
        """The running maximum of a vector, over the steps at which it counts."""

        def update(largest: ca.SX) -> ca.SX:
            # A NaN is taken and then stays, where fmax would drop it.
            rises = ca.logic_and(ca.logic_not(value <= largest), largest < np.inf)
            return ca.if_else(ca.logic_and(counts, rises), value, largest)

        return self.loop.carry(_NEVER, update, value.numel())

    def _likeness(self, mpc_error: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The excess of tracking and of settling, and each output's error over the hold."""
        if not (settling := self.settling):
            return ca.SX(-1), ca.SX(-1), ca.SX(0, 1)
        steps, remaining = self.verify.steps, self.loop.remaining
        error = self.loop.at_next(settling.errors(self.problem))
        holding = remaining <= steps - settling.steps + settling.hold
        high, depth = self._largest(error, holding), self._largest(-error, holding)
        ending = ca.logic_and(remaining > 0, remaining <= max(TRACKING_WINDOW * steps, 1))
        lags = self.loop.at_next(settling.lags(self.problem))
        late, shares = self._largest(ca.fabs(lags), ending), [ca.SX(0)]
        for j, output in enumerate(self.problem.outputs):
            if output.name in settling.names and output.target is not None:
                i = settling.names.index(output.name)
                shares.append(late[i] / (settling.radius[i] + TRACKING_FACTOR * mpc_error[j]))
        settled = ca.fmax(ca.mmax(settling.used(-depth, high)), 0)
        return ca.mmax(ca.vertcat(*shares)) - 1, settled - 1, ca.fmax(high, depth)

    def _divergence(self, envelope: Array, whole: ca.SX) -> ca.SX:
        middle, half = envelope.mean(1), np.ptp(envelope, axis=1) / 2
        outside = ca.mmax(ca.fabs(self.loop.truth[: len(middle)] - middle) / half)
        finite = ca.sum1(ca.fabs(self.loop.state)) < np.inf
        return ca.if_else(finite, ca.if_else(whole, outside - 1, -1), np.inf)

    def _limits(self, whole: ca.SX) -> list[ca.SX]:
        model, excesses = self.problem.model, []
        for limit, room in zip(model.limits, self.room.tolist(), strict=True):
            g = self.loop.at(limit.g)
            if limit.kind == "state":
                # The last state is judged too. The first is no controller's doing, unless it fails.
                first = ca.logic_and(self.loop.remaining == self.verify.steps, g > 0)
                g = ca.if_else(first, g, self.loop.at_next(limit.g))
            excess = self._largest(g) / room
            if limit.kind != "state" and not ca.depends_on(limit.g, model.x):
                # An input that is clipped to its limit is in no danger.
                excesses.append(ca.if_else(excess > 0, excess, -1))
            else:
                excesses.append(ca.if_else(whole, excess, -1))
        return excesses

    def allowance(self, mpc_cost: Array) -> Array:
        return self.gap.absolute + self.gap.relative * np.abs(mpc_cost)

    def rows(self, cases: Cases) -> Array:
        """The values of `row`, (cases, size)."""
        allowance = np.where(
            cases.kind == LOCAL, _LOCAL_ALLOWANCE * cases.mpc_cost, self.allowance(cases.mpc_cost)
        )
        return np.c_[cases.mpc_cost, allowance, cases.kind, np.nan_to_num(cases.mpc_error)]

    def lengths(self, cases: Cases) -> Array:
        """For how many steps the design must run each case to see all that can fail."""
        return np.where(cases.kind == SEARCHED, self.verify.steps, self.length)

    def prepared(self, cases: Cases, length: int) -> tuple[Array, Array, Array]:
        """The loop's first states, its unknowns for so many steps, and the values of `row`."""
        drives, steps = cases.unknowns[:, :length], self.verify.steps
        if length > steps:
            later = later_unknowns(self.problem.model, drives, length - steps)
            drives = np.concatenate([drives, later], axis=1)
        return self.loop.initial(cases.start, drives, steps)[0], drives, self.rows(cases)

    def judgement(self, results: Array) -> Judgement:
        """From the values of `results`, (cases, size). Whatever is NaN fails."""
        count = LIMITS + len(self.room)
        excess = np.where(np.isnan(results[:, :count]), np.inf, results[:, :count])
        return Judgement(excess, results[:, count], results[:, count + 1 :])
