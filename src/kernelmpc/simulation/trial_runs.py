"""Long runs of the MPC, from which the default requirements take their sizes.

Only good runs count: those that keep the limits and come to rest near the target. On the nominal
plant the MPC must be good. On a drawn plant it may fail, and the law must then do better.
"""

import math

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.rounding import up
from kernelmpc.model.edits import (
    FEASIBLE_PART,
    Edit,
    Mendable,
    finer_integration,
    longer_horizon,
    narrower_ranges,
)
from kernelmpc.model.integrator_check import step_error
from kernelmpc.simulation.boxes import Boxes
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import Stream, at_ends
from kernelmpc.simulation.settling import BAND, OFFSET, Settling, output_errors
from kernelmpc.simulation.simulate import Runs, along

# A run meets nothing unknown, only what changes from step to step, or drawn constants as well.
_NOMINAL, _DISTURBED, _DRAWN = range(3)
# The MPC is run for up to this many times `steps`, within these limits.
_PATIENCE, _LEAST_STEPS, _MOST_STEPS = 16, 3000, 20_000
# In scales: a run further out has diverged, and one that moves less is still.
_DIVERGED, _STILL = 10, 1e-3
# A solve may fail in this share of the nominal runs.
_TOO_OFTEN = 0.1
# An integrator that errs by this share of a state's scale in a step is the first suspect.
_FAR_OFF = 0.2
# A controller has this multiple of the MPC's time to settle.
_LATER = 1.5
# The tolerance that is advised, as a multiple of the ripple that these few runs show.
_RIPPLES = 1.3


class TrialRuns:
    """Runs that are long enough to show where the MPC rests, if it does.

    Raises:
        ProblemError: on the nominal plant, the MPC diverges or breaks a limit.
    """

    def __init__(self, reference: Reference, starts: Array, stream: Stream) -> None:
        self.reference, self.problem = reference, reference.problem
        self.model = model = reference.problem.model
        self.stream, self.outputs = stream, self.problem.outputs
        rough = bool(model.held.any() or len(model.estimated))
        disturbed = len(starts) // (3 if rough else 1) * int((~model.held).any())
        counts = len(starts), disturbed, len(starts) * rough
        self.group = np.repeat([_NOMINAL, _DISTURBED, _DRAWN], counts)
        self.origin = np.concatenate([np.arange(count) for count in counts])
        self.starts = starts[self.origin]
        # What the estimator must find out is as unknown as any drawn constant.
        middle = model.parameter_ranges[len(model.spec.parameters) :].mean(1)
        self.starts[np.ix_(self.group != _DRAWN, model.estimated)] = middle
        self.scale = np.array([output.scale for output in self.outputs])
        self.has_target = np.array([output.target is not None for output in self.outputs], bool)
        entries = model.states | model.spec.outputs
        self.tolerance = np.array([entries[o.name].tolerance or np.nan for o in self.outputs])
        self.switched = any(item.levels for item in model.spec.inputs.values())
        # A free-form cost may be served best by creeping, or by keeping on the move.
        self.must_settle = model.stage_cost is None or self.problem.terminal.P is not None
        self.notices: list[str] = []
        self.latest_failure = 0
        self._run_until_at_rest()
        self.good = self._good()

    @property
    def nominal(self) -> Array:
        return np.asarray(self.group == _NOMINAL)

    def _run_until_at_rest(self) -> None:
        steps = self.reference.steps
        if not self.problem.terminal.at_rest:
            return self._run(steps)
        longest = min(max(_PATIENCE * steps, _LEAST_STEPS), max(_MOST_STEPS, 4 * steps))
        longest = longest if self.must_settle and self.reference.mpc.lanes else 4 * steps
        # The first correction from a reading arrives after twice the dead time.
        length = steps + self.model.lead
        while True:
            self._run(length := min(2 * length, longest))
            if length == longest or self._at_rest():
                return None

    def _run(self, steps: int) -> None:
        model, rows = self.model, range(len(self.starts))
        # Constants at the ends of their ranges leave the largest offsets.
        unknowns = at_ends(model, self.reference.unknowns(self.stream, rows, steps))
        known = self.nominal[:, None] | ((self.group == _DISTURBED)[:, None] & model.held)
        unknowns = np.where(known[:, None], model.nominal_w, unknowns)
        policy = self.reference.mpc.start(persist=False)
        runs = self.reference.simulator.run(policy, self.starts, unknowns)
        if np.isnan(runs.cost[self.nominal]).mean() > _TOO_OFTEN:
            # Only a refusal is worth IPOPT's time.
            runs = self.reference.simulator.run(self.reference.mpc.start(), self.starts, unknowns)
        self.runs = self._without_lost_starts(runs)
        self._check_nominal(self.runs[self.nominal])
        self.errors = along(self.problem, output_errors(self.outputs), self.runs.states)

    def _quarter(self, back: int = 0) -> Array:
        """(steps, runs, outputs): the scaled errors over the last quarter, or the one before."""
        size = max(len(self.runs.inputs) // 4, 1)
        end = len(self.errors) - back * size
        return np.asarray(self.errors[max(end - size - 1, 0) : end] / self.scale)

    def _ending(self) -> tuple[Array, Array]:
        """(nominal runs, outputs), in scales: the error and the motion over the last quarter."""
        error = np.nan_to_num(self._quarter()[:, self.nominal])
        if not self.switched:
            return np.abs(error).max(0) * self.has_target, np.ptp(error, axis=0)
        # A relay's ripple never ends, so only what goes beyond it counts.
        before = np.nan_to_num(self._quarter(1)[:, self.nominal])
        ends = np.abs([error.mean(0), error.mean(0) - before.mean(0)]) - np.ptp(error, axis=0) / 2
        return np.maximum(ends[0], 0) * self.has_target, np.maximum(ends[1], 0)

    def _at_rest(self) -> bool:
        """Whether longer runs would show nothing new."""
        far, sway = self._ending()
        if not far.max(initial=0) < _DIVERGED:
            return True
        near = np.fmin(BAND, self.tolerance / self.scale) / 4
        if not np.all((self.has_target & (far < near)) | (sway < _STILL)):
            return False
        if not (drawn := self.group == _DRAWN).any():
            return True
        last, before = (np.fmin(np.abs(self._quarter(i)[:, drawn]).mean(0), 1) for i in (0, 1))
        converging = (last.mean(0) < 0.8 * before.mean(0)) & (last.max(0) > 2 * near)
        return not (converging & self.has_target).any()

    # What refuses the file

    def _fault(self, failed: Array, row: int, what: str, hint: str, edits: list[Edit]) -> Mendable:
        """The refusal, in which `row` stands for the nominal runs that `failed`."""
        p = self.starts[self.nominal][:, self.model.parameters]
        cause = f"the MPC itself {what}, from the start {self.model.show(self.starts[row])}"
        edits = [*edits, longer_horizon(self.model)]
        # Failures that are all at one end of a range say more than any other guess.
        return Mendable(("mpc",), cause, hint, narrower_ranges(self.model, p, failed) + edits)

    def _without_lost_starts(self, runs: Runs) -> Runs:
        """On a region, a start from which the MPC breaks a limit later on does not count."""
        broken = self.reference.breaks_limit(runs)[:, self.nominal].any(2)
        lost = broken.any(0)
        if not self.reference.feasible_only or lost.all() or not lost.any():
            return runs
        self.latest_failure = max(self.latest_failure, int(broken.argmax(0).max()))
        kept = ~np.isin(self.origin, self.origin[self.nominal][lost])
        self.starts, self.group, self.origin = (
            self.starts[kept],
            self.group[kept],
            self.origin[kept],
        )
        return runs[kept]

    def _check_nominal(self, runs: Runs) -> None:
        if (broken := self.reference.breaks_limit(runs)).any():
            row = int(broken.any((0, 2)).argmax())
            step, index = map(int, np.argwhere(broken[:, row])[0])
            what = f"breaks {self.model.limits[index].label} at step {step}"
            raise self._fault(broken.max((0, 2)), row, what, *self._for_limit(runs, row, step))
        if (lost := np.isnan(runs.cost)).mean() > _TOO_OFTEN:
            row = int(lost.argmax())
            step = int(np.isfinite(runs.states[:, row]).all(1).argmin())
            what = f"diverges, or has no solution, by step {step}"
            raise self._fault(
                lost, row, what, "Check the input bounds.", finer_integration(self.model)
            )

    def _for_limit(self, runs: Runs, row: int, step: int) -> tuple[str, list[Edit]]:
        """A hint and the edits for a run that breaks a limit at this step."""
        hint = "That limit needs a margin for the ripple." if self.switched else ""
        if step <= self.model.lead:
            hint = "No input arrives that early, so narrow the initial set or widen the limit."
        edits = [] if self.reference.feasible_only else [FEASIBLE_PART]
        # An MPC makes use of any fault in its model.
        z, u = runs.states[:step, row], runs.inputs[:step, row]
        nominal = np.tile(self.model.nominal_w, (step, 1))
        if error := step_error(self.problem, z, u, nominal, _FAR_OFF):
            return f"On the way, {error}.", finer_integration(self.model) + edits
        return hint, edits

    def _settled(self) -> Array:
        """Which outputs the nominal runs bring to rest. Raises for one that must settle."""
        far, sway = self._ending()
        stated, steps = np.isfinite(self.tolerance), len(self.runs.inputs)
        excess = np.maximum(sway / (4 * BAND), far / (OFFSET if self.must_settle else _DIVERGED))
        excess = np.where(stated & self.has_target, far * self.scale / self.tolerance, excess)
        for i in np.flatnonzero(excess.max(0) > 1):
            row, name = int(excess[:, i].argmax()), self.outputs[i].name
            diverges = far[row, i] > _DIVERGED
            if self.has_target[i] and (self.must_settle or diverges or stated[i]):
                what = (
                    f"{'diverges' if diverges else 'does not settle'}: after {steps} steps "
                    f"{name} is up to {far[row, i] * self.scale[i]:.3g} from its target"
                )
                hint = f"A larger weight on {name}, or wider input bounds, may help."
                longer = Edit({("verify", "steps"): steps // 4}, "It is still on its way. ")
                nearer = far[row, i] < np.abs(self._quarter(1)[:, row, i]).min()
                edits = [longer] if sway[row, i] > _STILL and nearer else []
                raise self._fault(excess[:, i] > 1, row, what, hint, edits)
            self.notices.append(
                f"Warning: under the MPC, {name} still moves after {steps} steps. So the "
                f"controller is not asked to settle {name}."
            )
        return np.asarray(excess.max(0) <= 1)

    def _check_ripple(self) -> None:
        ripple = np.abs(np.nan_to_num(self._quarter()[:, self.nominal])).max((0, 1)) * self.scale
        for i in np.flatnonzero(self.has_target & (ripple > self.tolerance)):
            name = self.outputs[i].name
            cause = (
                f"switching between the levels, with their least times, leaves {name} up to "
                f"{up(ripple[i], 2)} from its target"
            )
            section = "outputs" if name in self.model.spec.outputs else "states"
            key, hint = (
                (section, name, "tolerance"),
                "A shorter min_on, min_off or dt lessens that.",
            )
            raise Mendable(key, cause, hint, [Edit({key: float(up(_RIPPLES * ripple[i], 2))})])

    # What the good runs show

    def _good(self) -> Array:
        """Which runs keep the limits, and rest as calmly as noise allows, near the target."""
        broken = self.reference.breaks_limit(self.runs).max((0, 2), initial=False)
        good = ~broken & np.isfinite(self.runs.cost)
        self.settles = np.zeros(len(self.outputs), bool)
        if self.problem.terminal.at_rest:
            self.settles = self._settled()
            self._check_ripple()
        error = np.nan_to_num(self._quarter(), nan=np.inf, posinf=1e9).clip(-1e9, 1e9)
        sway, disturbed = np.ptp(error, axis=0), self.group == _DISTURBED
        usual = 2 * sway[self.nominal].max(0)
        usual += 3 * np.median(sway[disturbed], axis=0) if disturbed.any() else 0
        calm = (sway <= usual + 4 * BAND) & (
            np.abs(error.mean(0)) * self.has_target <= usual + OFFSET
        )
        within = np.abs(error).max(0) * self.has_target * self.scale <= self.tolerance
        rests = np.where(np.isfinite(self.tolerance), within, calm)[:, self.settles].all(1)
        good &= rests | self.nominal
        if bad := int((~good & ~self.nominal).sum()):
            what = "breaks a limit" if broken.any() else "does not come to rest near its target"
            what += " or does not come to rest" if broken.any() and (~rests & ~broken).any() else ""
            self.notices.append(
                f"The MPC itself {what} in {bad} of {(~self.nominal).sum()} trial runs that meet "
                "the file's unknowns. The controller is asked to do better there."
            )
        return np.asarray(good)

    def envelope(self) -> Array:
        """(nx, 2): a run that ends outside has diverged."""
        nx = self.model.nx
        states = self.runs.states[
            :, self.good if self.settles.any() else self.good & self._bounded()
        ]
        low, high = Boxes.around(states).extent()[:nx].T
        half = _DIVERGED * np.maximum((high - low) / 2, self.problem.terminal.z_scale[:nx])
        half = np.where(self.model.periods[:nx] > 0, 1e30, half)
        return np.asarray((low + high)[:, None] / 2 + half[:, None] * [-1, 1])

    def _bounded(self) -> Array:
        """Where nothing settles: the runs that do not go far beyond the nominal ones."""
        x = np.abs(self.runs.states[..., : self.model.nx]).max(0)
        usual = np.nanmax(x[self.nominal], axis=0) + self.problem.terminal.z_scale[: self.model.nx]
        return np.asarray((x <= _DIVERGED * usual).all(1))

    def travel(self) -> Array:
        """(nu,): the largest sum of each input's moves in the first steps of a good run."""
        inputs = self.runs.inputs[: self.reference.steps, self.good]
        return np.asarray(np.abs(np.diff(inputs, axis=0)).sum(0).max(0, initial=0))

    def ripple_cost(self) -> float:
        """What the steady ripple of switched inputs costs over the first steps, at most."""
        if not (self.switched and self.settles.any()):
            return 0
        problem, runs = self.problem, self.runs[self.nominal]
        quarter = max(len(runs.inputs) // 4, 1)
        z, u = runs.states[-quarter - 1 : -1], runs.inputs[-quarter:]
        ideal = along(problem, problem.stage_cost, *problem.target(z[0]))
        extra = along(problem, problem.stage_cost, z, u).mean(0) - ideal
        return float(self.reference.steps * np.nanmax(extra, initial=0))

    def settling(self) -> Settling | None:
        """The controller may take half as long again as the MPC, and end twice as far away."""
        if not (settled := self.settles).any():
            return None
        value, quarter = self.errors[:, self.good][..., settled], len(self.runs.inputs) // 4
        resting = (value[-1].min(0) + value[-1].max(0)) / 2
        centre = np.where(self.has_target[settled], np.nan, resting)
        error = value - np.nan_to_num(centre)
        scale, end = (
            np.maximum(self.scale[settled], np.abs(error).max((0, 1))),
            error[-1 - quarter :],
        )
        radius = np.maximum(BAND * scale, 2 * np.abs(end).max((0, 1)))
        band = np.clip(4 * np.ptp(end, axis=0).max(0), BAND * scale, radius)
        stated = np.isfinite(tolerance := self.tolerance[settled])
        radius, band = np.where(stated, tolerance, radius), np.where(stated, tolerance, band)
        unsettled = (np.abs(error) > radius) | (np.abs(error - error[-1]) > 2 * band)
        names = [output.name for output, rests in zip(self.outputs, settled, strict=True) if rests]
        steps, hold = self._length(int(np.flatnonzero(unsettled.any((1, 2))).max(initial=0)))
        given = [name for name, own in zip(names, stated, strict=True) if own]
        self.notices += [
            f"Warning: {name} is only asked to end within {up(wide, 2)} of its target, since the "
            f"MPC's own runs end up to {up(wide / 2, 2)} off. Give it a tolerance to ask for more."
            for name, wide, own in zip(names, radius, stated | ~np.isnan(centre), strict=True)
            if not own and wide > OFFSET / 2 * scale[names.index(name)]
        ]
        return Settling(steps, hold, names, centre, band, radius, scale, given)

    def _length(self, mpc_arrival: int) -> tuple[int, int]:
        """The steps of a certified run, and how many of them are the hold."""
        steps = self.reference.steps
        # Parameters that move stop after `steps`, and the time to settle counts from there.
        stopped = steps if self.model.shifting.any() else 0
        arrival = stopped + max(math.ceil(_LATER * (mpc_arrival - stopped)), steps // 4)
        # A reading takes the dead time to arrive, and the answer to it as long again.
        arrival = max(arrival, steps + self.model.lead)
        hold = max(math.ceil((arrival - stopped) / 3), 10)
        return arrival + hold, hold
