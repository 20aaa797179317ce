"""Judging the MPC before it is imitated: where it is feasible, and whether it is any good."""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.base.errors import ProblemError
from kernelmpc.base.rounding import percent_down
from kernelmpc.checks.integrator import finer_steps, step_error
from kernelmpc.mpc.ocp import SLACK_TOLERANCE
from kernelmpc.mpc.problem import Problem, corners
from kernelmpc.reach.cases import Reference
from kernelmpc.reach.refusal import LEAST_SHARE, refusal
from kernelmpc.reach.sampling import Stream, design_samples, draw_unknowns, later_unknowns
from kernelmpc.reach.settling import BAND, OFFSET, Settling
from kernelmpc.reach.simulate import Runs
from kernelmpc.solver.guesses import guesses
from kernelmpc.spec.schema import DesignSpec

_CORNERS, _SHARE_SAMPLES, _RUNS, _SECOND_OPINIONS = 256, 1024, 32, 4
# The MPC is run for up to this many times `steps`, within these limits.
_PATIENCE, _LEAST_STEPS, _MOST_STEPS = 16, 3000, 20_000
# In scales: a run further out has diverged, and one that moves less is still.
_DIVERGED, _STILL = 10, 1e-3
# If fewer disturbed runs than this share break a constraint, a controller may yet do better.
_TOO_OFTEN = 0.1
# An integrator that errs by this share of a state's scale in a step is the first suspect.
_FAR_OFF = 0.2


@dataclass(frozen=True)
class Survey:
    """What the MPC's own runs showed.

    Attributes:
        share: an estimate of the part of the initial set that counts.
        settling: None where there is nothing to settle at.
    """

    share: float
    settling: Settling | None
    notices: list[str]


def design_starts(reference: Reference, seed: int, count: int) -> Array:
    """`count` starts uniform in the initial set, then its corners, where worst cases often lie.

    The worst cases of a feasible region lie on its edge instead, so it gets no corners.
    """
    problem = reference.problem
    extremes = np.unique(problem.starts(corners(problem.model.nz, _CORNERS)), axis=0)
    starts = reference.uniform(Stream(seed).child("design"), range(count))
    return starts if reference.feasible_only else np.r_[starts, extremes]


def survey(reference: Reference, seed: int, count: int) -> Survey:
    """Judge the MPC on the design's own starts, so that `check` and a run agree.

    Raises:
        ProblemError: the MPC is infeasible, diverges, breaks a constraint or does not settle.
    """
    count = _SHARE_SAMPLES if reference.feasible_only else count
    few = 1 if reference.mpc.lanes else 16
    starts = design_starts(reference, seed, max(count // few, _RUNS))
    first = reference.mpc.start("go_on" if reference.feasible_only else "insist")
    first(starts)
    share = 1 - float(first.infeasible.mean())
    if share < (LEAST_SHARE if reference.feasible_only else 1):
        raise refusal(reference.mpc, starts, first)
    notices = _second_opinion(
        reference, starts[first.infeasible > first.broken_target][:_SECOND_OPINIONS]
    )

    starts, half = starts[~first.infeasible], max(_RUNS // few, 4) // 2
    loops = _Loops(reference, np.r_[starts[:half], starts[-half:]], Stream(seed).child("survey"))
    settling = loops.settling()
    return Survey(share, settling, notices + loops.notices)


def check_mpc(problem: Problem, spec: DesignSpec) -> list[str]:
    """What a run of this problem would say of its MPC."""
    verify = spec.verify
    reference = Reference(problem, verify.steps, feasible_only=verify.starts == "feasible")
    count = design_samples(verify.risk, verify.confidence, problem.model.nz)
    seen = survey(reference, spec.seed, count)
    share = f"The MPC is feasible on about {percent_down(seen.share, 2)} of the initial set."
    return seen.notices + [share] * reference.feasible_only


def _second_opinion(reference: Reference, rejected: Array) -> list[str]:
    """Slack may only be the mark of a poor local minimum."""
    if not len(rejected):
        return []
    mpc, ocp = reference.mpc, reference.mpc.ocp
    plans = mpc.by_ipopt(rejected, guesses(ocp, rejected))
    cost, slack = ocp.assess(plans, ocp.split(rejected)[1])
    found = np.isfinite(cost) & (slack.max((1, 2)) <= SLACK_TOLERANCE)
    return [
        f"Warning: IPOPT finds a plan from {reference.problem.model.show(start)}, which is counted "
        "as infeasible. The claim may leave out some starts that are feasible."
        for start in rejected[found][:1]
    ]


class _Loops:
    """Long runs of the MPC: nominal ones and, if anything is unknown, as many that meet it."""

    def __init__(self, reference: Reference, starts: Array, stream: Stream) -> None:
        self.reference, self.problem = reference, reference.problem
        self.model, self.stream = reference.problem.model, stream
        self.nominal = np.arange(len(starts) * (2 if self.model.unknowns else 1)) < len(starts)
        self.starts = np.resize(starts, (len(self.nominal), self.model.nz))
        self.scale = self.problem.terminal.z_scale[: self.model.nx]
        self.notices: list[str] = []

    def settling(self) -> Settling | None:
        steps = length = self.reference.steps
        if not self.problem.terminal.at_rest:
            self._check_safe(self._run(steps))
            return None
        longest = min(max(_PATIENCE * steps, _LEAST_STEPS), _MOST_STEPS)
        longest = longest if self.reference.mpc.lanes else 4 * steps
        while True:
            length = min(2 * length, longest)
            runs = self._run(length)
            z = runs.states.reshape(-1, self.model.nz)
            error = self.model.wrap(z - self.problem.target(z)[0]).reshape(runs.states.shape)
            error = error[..., : self.model.nx]
            end = error[-1 - length // 4 :, self.nominal] / self.scale
            far, sway = np.abs(end).max(0), np.ptp(end, axis=0)
            done = np.all((far < BAND / 4) | (sway < _STILL))
            if done or length == longest or not far.max() < _DIVERGED:
                break
            self._check_safe(runs)
        self._check_safe(runs)
        return self._from_runs(error) if self._rests(far, sway, length) else None

    def _run(self, steps: int) -> Runs:
        model, rows = self.model, range(len(self.starts))
        first = self.reference.unknowns(self.stream, rows)
        # Constants at the ends of their ranges leave the largest offsets.
        low, high = model.unknown_ranges.T
        first = np.where(model.held, np.where(first < model.nominal_w, low, high), first)
        later = steps - self.reference.steps
        fresh = draw_unknowns(model, later, self.stream.child("later"), rows)
        unknowns = np.concatenate([first, later_unknowns(model, first, later, fresh)], axis=1)
        unknowns[self.nominal] = model.nominal_w
        return self.reference.simulator.run(self.reference.mpc.start(), self.starts, unknowns)

    def _fault(self, row: int, what: str, remedy: str) -> ProblemError:
        start = self.model.show(self.starts[row])
        cause = (
            f"the MPC itself {what}, from the start {start}. No controller is designed: {remedy}."
        )
        return ProblemError(("mpc",), cause)

    def _check_safe(self, runs: Runs) -> None:
        limits = self.model.limits
        sizes = self.problem.size(ca.vertcat(ca.SX(0, 1), *(limit.g for limit in limits)))
        broken = runs.limits > 10 * SLACK_TOLERANCE * sizes
        unsafe = np.asarray(broken.any((0, 2)))
        self.notices = []
        if unsafe.any():
            row = int(unsafe.argmax())
            step, index = np.argwhere(broken[:, row])[0]
            what = f"breaks {limits[index].label} at step {step}"
            if self.nominal[row]:
                remedy = "lengthen mpc.horizon, or raise that constraint's margin"
                # An MPC makes use of any fault in its model.
                z, u = runs.states[:step, row], runs.inputs[:step, row]
                nominal = np.tile(self.model.nominal_w, (step, 1))
                if error := step_error(self.problem, z, u, nominal, _FAR_OFF):
                    fix = finer_steps(self.model.spec.plant)
                    remedy = f"on the way, {error}. {fix}. Failing that, {remedy}"
                raise self._fault(row, what, remedy)
            what += f", in {unsafe.sum()} of {(~self.nominal).sum()} runs with the unknowns"
            if unsafe[~self.nominal].mean() > _TOO_OFTEN:
                raise self._fault(
                    row, what, "raise that constraint's margin, or narrow the unknowns"
                )
            self.notices = [f"Warning: the MPC itself {what}. A larger margin would help."]
        if (lost := np.isnan(runs.cost)).mean() > _TOO_OFTEN:
            row = int(lost.argmax())
            step = int(np.isfinite(runs.states[:, row]).all(1).argmin())
            remedy = "check the input bounds, lengthen mpc.horizon, or raise plant.substeps"
            raise self._fault(row, f"diverges, or has no solution, by step {step}", remedy)

    def _rests(self, far: Array, sway: Array, steps: int) -> bool:
        """Whether the nominal runs end at rest near the target. Raises if they must and do not."""
        problem, model = self.problem, self.model
        priced = np.array([ca.depends_on(problem.stage_cost, x) for x in ca.vertsplit(model.x)])
        excess = np.nan_to_num(np.maximum(far * priced / OFFSET, sway / (4 * BAND)))
        if excess.max() <= 1:
            return True
        row, i = map(int, np.unravel_index(excess.argmax(), excess.shape))
        diverges = far[row, i] > _DIVERGED
        what = (
            f"{'diverges' if diverges else 'does not settle'}: after {steps} steps "
            f"{model.arguments[i]} is up to {far[row, i] * self.scale[i]:.3g} from its target"
        )
        if model.stage_cost is None or problem.terminal.K is not None or (diverges and priced[i]):
            remedy = "widen the input bounds, lengthen mpc.horizon, or shrink the initial set"
            raise self._fault(row, what, remedy)
        # An economic cost may be served better by keeping on the move.
        self.notices.append(f"Warning: the MPC {what}. So no run is asked to settle.")
        return False

    def _from_runs(self, error: Array) -> Settling:
        """The controller gets twice the MPC's time, and twice its last distance from the target."""
        steps, error = self.reference.steps, np.abs(error[:, np.isfinite(error).all((0, 2))])
        scale = np.maximum(self.scale, error.max((0, 1)))
        band = np.maximum(BAND * scale, 2 * error[-1 - len(error) // 4 :].max((0, 1)))
        outside = np.flatnonzero((error > band).any((1, 2))).max(initial=0)
        stopped = steps if self.model.shifting.any() else 0
        arrival = max(steps, 2 * int(outside) - stopped)
        arrival = max(arrival, stopped + steps // 4)
        hold = max(math.ceil((arrival - stopped) / 3), 10)
        return Settling(arrival + hold, hold, band, band + OFFSET * scale)
