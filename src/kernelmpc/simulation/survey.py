"""Judging the MPC before it is imitated: where it is feasible, and whether it is any good."""

import math
from dataclasses import dataclass

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import ProblemError
from kernelmpc.model.integrator_check import finer_steps, step_error
from kernelmpc.model.problem import corners
from kernelmpc.mpc.refusal import LEAST_SHARE, refusal
from kernelmpc.simulation.boxes import Boxes
from kernelmpc.simulation.cases import Reference
from kernelmpc.simulation.sampling import Stream, draw_unknowns, later_unknowns
from kernelmpc.simulation.settling import BAND, OFFSET, Settling, output_errors
from kernelmpc.simulation.simulate import Runs, along

_CORNERS, _SHARE_SAMPLES, _RUNS = 256, 512, 48
# The MPC is run for up to this many times `steps`, within these limits.
_PATIENCE, _LEAST_STEPS, _MOST_STEPS = 16, 3000, 20_000
# In scales: a run further out has diverged, and one that moves less is still.
_DIVERGED, _STILL = 10, 1e-3
# If fewer disturbed runs than this share break a constraint, a controller may yet do better.
_TOO_OFTEN = 0.1
# An integrator that errs by this share of a state's scale in a step is the first suspect.
_FAR_OFF = 0.2
# A controller has this multiple of the MPC's time to settle.
_LATER = 1.5


@dataclass(frozen=True)
class Survey:
    """What the MPC's own runs showed.

    Attributes:
        share: an estimate of the part of the initial set that counts.
        settling: None where there is nothing to settle at.
        envelope: (nx, 2). A run that ends outside has diverged.
        kept_steps: what `Reference.kept_steps` must be set to.
    """

    share: float
    settling: Settling | None
    envelope: Array
    notices: list[str]
    kept_steps: int = 0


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
    # Without a compiler, each solve takes milliseconds.
    few = 1 if reference.mpc.lanes else 16
    starts = design_starts(reference, seed, max(count // few, _RUNS))
    first = reference.mpc.start("give_up" if reference.feasible_only else "insist")
    first(starts)
    share = 1 - float(first.infeasible.mean())
    if share < (LEAST_SHARE if reference.feasible_only else 1):
        raise refusal(reference.mpc, starts, first)
    starts, half = starts[~first.infeasible], max(_RUNS // few, 4) // 2
    starts = np.r_[starts[:half], starts[-half:]]
    if (counts := reference.counts(starts)).any():
        starts, share = starts[counts], share * float(counts.mean())
    loops = _LongRuns(reference, starts, Stream(seed).child("survey"))
    runs = loops.until_at_rest()
    share *= loops.nominal.sum() / len(starts)
    settling, kept_steps = loops.settling(runs), 2 * loops.latest_failure
    if kept_steps:
        loops.notices.append(
            f"From some starts the MPC breaks a limit as late as step {loops.latest_failure}. So a "
            f"start counts as feasible only if the MPC keeps its limits for {kept_steps} steps."
        )
    return Survey(float(share), settling, loops.envelope(runs), loops.notices, kept_steps)


class _LongRuns:
    """Long runs of the MPC: nominal ones and, if anything is unknown, as many that meet it."""

    def __init__(self, reference: Reference, starts: Array, stream: Stream) -> None:
        self.reference, self.problem = reference, reference.problem
        self.model, self.stream = reference.problem.model, stream
        self.nominal = np.arange(len(starts) * (2 if self.model.unknowns else 1)) < len(starts)
        self.starts = np.resize(starts, (len(self.nominal), self.model.nz))
        self.outputs = self.problem.outputs
        self.scale = np.array([output.scale for output in self.outputs])
        self.has_target = np.array([output.target is not None for output in self.outputs], bool)
        # A free-form cost may be served best by creeping, or by keeping on the move.
        self.must_settle = self.model.stage_cost is None or self.problem.terminal.P is not None
        self.notices: list[str] = []
        self.latest_failure = 0

    def until_at_rest(self) -> Runs:
        """Runs that are long enough to show where the MPC rests, if it does."""
        steps = length = self.reference.steps
        if not self.problem.terminal.at_rest:
            return self._checked(self._run(steps))
        longest = min(max(_PATIENCE * steps, _LEAST_STEPS), _MOST_STEPS)
        longest = longest if self.must_settle and self.reference.mpc.lanes else 4 * steps
        while True:
            length = min(2 * length, longest)
            runs = self._checked(self._run(length))
            far, sway = self._ending(runs)
            at_rest = np.all((self.has_target & (far < BAND / 4)) | (sway < _STILL))
            if at_rest or length == longest or not far.max(initial=0) < _DIVERGED:
                return runs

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
        policy = self.reference.mpc.start(persist=False)
        runs = self.reference.simulator.run(policy, self.starts, unknowns)
        if np.isnan(runs.cost).mean() > _TOO_OFTEN:
            # Only a refusal is worth IPOPT's time.
            return self.reference.simulator.run(self.reference.mpc.start(), self.starts, unknowns)
        return runs

    def _ending(self, runs: Runs) -> tuple[Array, Array]:
        """(nominal runs, outputs), in scales: the error and the motion over the last quarter."""
        last = runs.states[-1 - max(len(runs.inputs) // 4, 1) :, self.nominal]
        error = along(self.problem, output_errors(self.outputs), last) / self.scale
        error = np.nan_to_num(error)
        return np.abs(error).max(0) * self.has_target, np.ptp(error, axis=0)

    def _fault(self, row: int, what: str, remedy: str) -> ProblemError:
        start = self.model.show(self.starts[row])
        cause = (
            f"the MPC itself {what}, from the start {start}. No controller is designed: {remedy}."
        )
        return ProblemError(("mpc",), cause)

    def _without_lost_starts(self, runs: Runs) -> Runs:
        """On a region, a start from which the MPC breaks a limit later on does not count."""
        broken = self.reference.breaks_limit(runs)[:, self.nominal].any(2)
        lost = broken.any(0)
        if not self.reference.feasible_only or lost.all() or not lost.any():
            return runs
        self.latest_failure = max(self.latest_failure, int(broken.argmax(0).max()))
        kept = ~np.resize(lost, len(self.starts))
        self.starts, self.nominal = self.starts[kept], self.nominal[kept]
        return runs[kept]

    def _checked(self, runs: Runs) -> Runs:
        runs = self._without_lost_starts(runs)
        broken = self.reference.breaks_limit(runs)
        self.notices = []
        if broken[:, self.nominal].any():
            self._nominal_violation(runs, broken)
        elif broken.any():
            self._disturbed_violation(broken)
        if (lost := np.isnan(runs.cost)).mean() > _TOO_OFTEN:
            row = int(lost.argmax())
            step = int(np.isfinite(runs.states[:, row]).all(1).argmin())
            remedy = "check the input bounds, lengthen mpc.horizon, or raise plant.substeps"
            raise self._fault(row, f"diverges, or has no solution, by step {step}", remedy)
        return runs

    def _first_violation(self, broken: Array) -> tuple[int, int, str]:
        row = int(broken.any((0, 2)).argmax())
        step, index = map(int, np.argwhere(broken[:, row])[0])
        return row, step, f"breaks {self.model.limits[index].label} at step {step}"

    def _nominal_violation(self, runs: Runs, broken: Array) -> None:
        row, step, what = self._first_violation(broken)
        remedy = "lengthen mpc.horizon"
        if not self.reference.feasible_only:
            remedy += ", or set verify.starts: feasible to leave such starts out"
        # An MPC makes use of any fault in its model.
        z, u = runs.states[:step, row], runs.inputs[:step, row]
        nominal = np.tile(self.model.nominal_w, (step, 1))
        if error := step_error(self.problem, z, u, nominal, _FAR_OFF):
            fix = finer_steps(self.model.spec.plant)
            remedy = f"on the way, {error}. {fix}. Failing that, {remedy}"
        raise self._fault(row, what, remedy)

    def _disturbed_violation(self, broken: Array) -> None:
        row, _, what = self._first_violation(broken)
        unsafe = broken.max((0, 2))[~self.nominal]
        what += f", in {unsafe.sum()} of {len(unsafe)} runs with the disturbances and noise"
        if unsafe.mean() > _TOO_OFTEN:
            raise self._fault(row, what, "raise that constraint's margin, or narrow the unknowns")
        self.notices = [f"Warning: the MPC itself {what}. A larger margin would help."]

    def envelope(self, runs: Runs) -> Array:
        nx = self.model.nx
        low, high = Boxes.around(runs.states).extent()[:nx].T
        half = _DIVERGED * np.maximum((high - low) / 2, self.problem.terminal.z_scale[:nx])
        half = np.where(self.model.periods[:nx] > 0, 1e30, half)
        return (low + high)[:, None] / 2 + half[:, None] * [-1, 1]

    def _settled(self, runs: Runs) -> Array:
        """Which outputs the nominal runs bring to rest. Raises for one that must settle."""
        far, sway = self._ending(runs)
        moving = sway / (4 * BAND)
        excess = np.maximum(moving, far / (OFFSET if self.must_settle else _DIVERGED))
        for i in np.flatnonzero(excess.max(0) > 1):
            row, name = int(excess[:, i].argmax()), self.outputs[i].name
            diverges, steps = far[row, i] > _DIVERGED, len(runs.inputs)
            if self.has_target[i] and (self.must_settle or diverges):
                what = (
                    f"{'diverges' if diverges else 'does not settle'}: after {steps} steps "
                    f"{name} is up to {far[row, i] * self.scale[i]:.3g} from its target"
                )
                remedy = (
                    f"raise the weight of {name}, widen the input bounds, or lengthen mpc.horizon"
                )
                raise self._fault(row, what, remedy)
            self.notices.append(
                f"Warning: under the MPC, {name} still moves after {steps} steps. So the "
                f"controller is not asked to settle {name}."
            )
        return excess.max(0) <= 1

    def settling(self, runs: Runs) -> Settling | None:
        """The controller may take half as long again as the MPC, and end twice as far away."""
        if not self.problem.terminal.at_rest or not (settled := self._settled(runs)).any():
            return None
        states, quarter = runs.states[:, np.isfinite(runs.cost)], len(runs.inputs) // 4
        value = along(self.problem, output_errors(self.outputs), states)[..., settled]
        resting = (value[-1].min(0) + value[-1].max(0)) / 2
        centre = np.where(self.has_target[settled], np.nan, resting)
        error = value - np.nan_to_num(centre)
        scale, end = (
            np.maximum(self.scale[settled], np.abs(error).max((0, 1))),
            error[-1 - quarter :],
        )
        radius = np.maximum(BAND * scale, 2 * np.abs(end).max((0, 1)))
        band = np.clip(4 * np.ptp(end, axis=0).max(0), BAND * scale, radius)
        unsettled = (np.abs(error) > radius) | (np.abs(error - error[-1]) > 2 * band)
        names = [output.name for output, rests in zip(self.outputs, settled, strict=True) if rests]
        steps, hold = self._length(int(np.flatnonzero(unsettled.any((1, 2))).max(initial=0)))
        return Settling(steps, hold, names, centre, band, radius, scale)

    def _length(self, mpc_arrival: int) -> tuple[int, int]:
        """The steps of a certified run, and how many of them are the hold."""
        steps = self.reference.steps
        # Parameters that move stop after `steps`, and the time to settle counts from there.
        stopped = steps if self.model.shifting.any() else 0
        arrival = stopped + max(math.ceil(_LATER * (mpc_arrival - stopped)), steps // 4)
        arrival = max(arrival, steps)
        hold = max(math.ceil((arrival - stopped) / 3), 10)
        return arrival + hold, hold
