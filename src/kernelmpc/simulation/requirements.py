"""What a run must do to pass, as CasADi expressions. This is the only definition of a failure.

`Judge` evaluates it for any controller, and the design differentiates it. Each requirement gives an
*excess*: the share of its allowance that the run uses, less 1. A run passes if none is above 0.

| kind of case | limits | settling | cost, activity    | tracking          |
| START        | yes    | yes      | if it is compared | if it is compared |
| SCENARIO     | yes    |          | if it is compared |                   |
| SEARCHED     | yes    |          |                   |                   |
| BOX, LOCAL   | inputs |          | the cost          |                   |

A start that is not compared is held to the activity of the MPC's good runs from other starts.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, fields
from functools import cached_property

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.rounding import up
from kernelmpc.model.equations import column
from kernelmpc.model.model import Limit
from kernelmpc.model.problem import Problem
from kernelmpc.model.scenarios import scripted
from kernelmpc.model.schema import CostGap, DesignSpec, Verify
from kernelmpc.simulation.cases import BOX, LOCAL, SCENARIO, SEARCHED, START, Cases
from kernelmpc.simulation.closed_loop import ClosedLoop
from kernelmpc.simulation.sampling import extended
from kernelmpc.simulation.survey import Survey

# The columns of an excess. The hard constraints follow, in the model's order.
COST, TRACKING, ACTIVITY, SETTLING, DIVERGENCE, LIMITS = range(6)
# Over this last share of `verify.steps`, an output's error may be this multiple of the MPC's.
TRACKING_WINDOW, TRACKING_FACTOR = 0.1, 1.5
# An input may travel this multiple of the MPC's way, and this multiple of its scale besides.
ACTIVITY_FACTOR, _FREE_TRAVEL = 3, 2
# A constraint without a margin is given this share of its size as a yardstick.
_LEAST_ROOM = 0.01
# Shares of the stage cost over the scales: the default absolute gap, and the round-off of a cost.
_DEFAULT_ABSOLUTE, _ROUND_OFF = 1e-3, {"float64": 1e-13, "float32": 1e-10}
# Next to the target a run may cost this much more than the MPC's, since any gap is tiny there.
_LOCAL_ALLOWANCE = 0.3
_NEVER = -1e30


def allowed_gap(problem: Problem, verify: Verify, precision: str, ripple: float = 0) -> CostGap:
    """The file's cost gap, with an absolute part that is never below round-off.

    Args:
        ripple: `Survey.ripple_cost`. The phase of a ripple is chance, so the default allows for it.
    """
    stated, size = verify.cost_gap, float(problem.size(problem.smooth_cost)[0])
    least = _ROUND_OFF[precision] * verify.steps if stated else _DEFAULT_ABSOLUTE
    least += 0 if stated else 2 * ripple / size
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
        cost: the run's own.
        gap: that less the MPC's, or 0 if it is not compared. Under `scope: hull`, its size.
        settled_error: (runs, settled outputs), the largest error over the hold.
    """

    excess: Array
    cost: Array
    gap: Array
    settled_error: Array

    def __getitem__(self, rows: Array) -> "Judgement":
        return Judgement(*(getattr(self, field.name)[rows] for field in fields(self)))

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
    def unsettled(self) -> Array:
        return self.excess[:, SETTLING] > 0

    @property
    def severity(self) -> Array:
        """The largest share of any allowance that a run uses."""
        return 1 + self.excess.max(1)


class Requirements:
    """A closed loop, with the running extremes that the requirements need.

    Args:
        loop: by default the whole diagram on the plant as written, `ClosedLoop.round_law`.

    Attributes:
        row: the symbols of what is known of a case beforehand. `rows` gives their values.
        results: in the loop's last state and `row`. `judgement` reads their values.
        steps: over which the cost counts: `verify.steps`, from the end of the dead time.
        length: the steps of a whole run, which goes on after `steps` until it has settled.
        names: of the columns of an excess.
    """

    def __init__(
        self, problem: Problem, spec: DesignSpec, survey: Survey, loop: ClosedLoop | None = None
    ) -> None:
        self.problem, self.spec, self.survey, self.verify = problem, spec, survey, spec.verify
        self.loop, model = loop or ClosedLoop.round_law(problem), problem.model
        self.settling = survey.settling and survey.settling.for_design(spec.design)
        self.steps = spec.verify.steps + model.lead
        self.length = self.settling.steps if self.settling else self.steps
        self.gap = allowed_gap(problem, spec.verify, spec.export.precision, survey.ripple_cost)
        self.room = rooms(problem, model.limits)
        self.names = ["cost", "tracking", "input activity", "settling", "divergence"]
        self.names += [limit.label for limit in model.limits]

        mpc_cost, allowance, kind, compared = ca.vertsplit(ca.SX.sym("case", 4))
        mpc_error = ca.SX.sym("mpc_error", len(problem.outputs))
        allowed_travel = ca.SX.sym("allowed_travel", model.nu)
        self.row = ca.vertcat(mpc_cost, allowance, kind, compared, mpc_error, allowed_travel)
        gap = self.loop.cost - mpc_cost
        if spec.verify.scope == "hull":
            gap = ca.if_else(kind == LOCAL, gap, ca.fabs(gap))
        tracking, settling, settled_error = self._likeness(mpc_error)
        activity = ca.mmax(self._travel() / allowed_travel) - 1
        # Boxes reach where no run does, so their states answer for the cost and the inputs alone.
        whole = ca.logic_and(kind != BOX, kind != LOCAL)
        limits = self._limits(whole)
        self.results = ca.vertcat(
            ca.if_else(compared, gap / allowance - 1, -1),
            ca.if_else(ca.logic_and(kind == START, compared), tracking, -1),
            ca.if_else(ca.logic_and(whole, kind != SEARCHED), activity, -1),
            ca.if_else(kind == START, settling, -1),
            self._divergence(survey.envelope, whole),
            *limits,
            self.loop.cost,
            ca.if_else(compared, gap, 0),
            settled_error,
        )

    def allowing(self, gap: CostGap) -> "Requirements":
        """The same, with another cost gap. Nothing has to be compiled again."""
        other = copy(self)
        other.gap = gap
        return other

    def on(self, loop: ClosedLoop) -> "Requirements":
        """The same, for another loop."""
        return Requirements(self.problem, self.spec, self.survey, loop).allowing(self.gap)

    def _travel(self) -> ca.SX:
        loop, inputs = self.loop, self.problem.model.nu
        last = loop.carry(0, lambda _: loop.applied, inputs)
        move = ca.if_else(loop.elapsed > 0, ca.fabs(loop.applied - last), 0)
        return loop.carry(0, lambda travel: travel + move, inputs)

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
        holding = self.loop.elapsed >= settling.steps - settling.hold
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
        outside = ca.mmax(ca.fabs(self.loop.state[: len(middle)] - middle) / half)
        if not self.settling:
            # A plant that travels by design leaves the MPC's range once the MPC's runs have ended.
            whole = ca.logic_and(whole, self.loop.elapsed <= self.length)
        finite = ca.sum1(ca.fabs(self.loop.state)) < np.inf
        return ca.if_else(finite, ca.if_else(whole, outside - 1, -1), np.inf)

    def _limits(self, whole: ca.SX) -> list[ca.SX]:
        model, excesses = self.problem.model, []
        for limit, room in zip(model.limits, self.room.tolist(), strict=True):
            g = self.loop.at(limit.g)
            if limit.kind == "state":
                # The last state is judged too. The first is no controller's doing, unless it fails.
                first = ca.logic_and(self.loop.elapsed == 0, g > 0)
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

    def allowed_travel(self, cases: Cases) -> Array:
        """(cases, nu): how far each input may move in a whole run, summed over its steps."""
        # When a relay switches is chance, so one run of the MPC is no measure for it.
        smooth = np.array([not item.levels for item in self.problem.model.spec.inputs.values()])
        usual = np.where(cases.compared[:, None] & smooth, cases.mpc_travel, self.survey.travel)
        longer = np.where(cases.kind == SCENARIO, 1, self.length / self.steps)[:, None]
        free = _FREE_TRAVEL * self.problem.terminal.u_scale
        return np.asarray(ACTIVITY_FACTOR * longer * np.nan_to_num(usual) + free)

    def rows(self, cases: Cases) -> Array:
        """The values of `row`, (cases, size)."""
        allowance = np.where(
            cases.kind == LOCAL, _LOCAL_ALLOWANCE * cases.mpc_cost, self.allowance(cases.mpc_cost)
        )
        known = cases.mpc_cost, allowance, cases.kind, cases.compared
        return np.column_stack([*known, np.nan_to_num(cases.mpc_error), self.allowed_travel(cases)])

    def lengths(self, cases: Cases) -> Array:
        """For how many steps the design must run each case to see all that can fail."""
        usual = np.where(np.isin(cases.kind, (SEARCHED, BOX)), self.steps, self.length)
        return np.where(cases.steps > 0, cases.steps, usual)

    def cost_steps(self, cases: Cases) -> Array:
        return np.where(cases.kind == SCENARIO, cases.steps, self.steps)

    @cached_property
    def _scripts(self) -> list[Array]:
        return [scripted(self.problem, name)[1][None] for name in self.problem.model.spec.scenarios]

    def unknowns(self, cases: Cases, length: int) -> Array:
        """w (cases, length, nw) for design data, which has no fresh draws."""
        model = self.problem.model
        unknowns = extended(model, cases.unknowns, length)
        if len(rows := np.flatnonzero(cases.kind == SCENARIO)):
            unknowns = unknowns.copy()
            unknowns[rows] = [
                extended(model, self._scripts[i], length)[0] for i in cases.scenario[rows]
            ]
        return unknowns

    def prepared(self, cases: Cases, length: int) -> tuple[Array, Array, Array]:
        """The loop's first states, its unknowns for so many steps, and the values of `row`."""
        drives = self.unknowns(cases, length)
        state = self.loop.initial(cases.start, drives, self.cost_steps(cases))[0]
        return state, drives, self.rows(cases)

    def judgement(self, results: Array) -> Judgement:
        """From the values of `results`, (cases, size). Whatever is NaN fails."""
        count = LIMITS + len(self.room)
        excess = np.where(np.isnan(results[:, :count]), np.inf, results[:, :count])
        return Judgement(excess, results[:, count], results[:, count + 1], results[:, count + 2 :])
