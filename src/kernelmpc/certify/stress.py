"""The law beside its MPC: on the model, and under faults that the model lacks. It is no claim."""

from dataclasses import dataclass

import numpy as np

from kernelmpc.certify import margins
from kernelmpc.certify.comparison_file import Outcome, Stress, Tracking
from kernelmpc.certify.faults import FAULTS, Fault, Faulty, settings_for
from kernelmpc.certify.tracking import OutputErrors
from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.core.records import Record
from kernelmpc.core.rounding import up
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec
from kernelmpc.model.step import loop_of
from kernelmpc.mpc.ocp import SLACK_TOLERANCE
from kernelmpc.simulation.cases import Reference
from kernelmpc.simulation.paths import Paths
from kernelmpc.simulation.sampling import Stream, draw_unknowns, later_unknowns
from kernelmpc.simulation.simulate import Policy, Runs
from kernelmpc.simulation.survey import Survey

# Runs for each fault. A large MPC gets fewer, to keep steps × horizon × size² within `_WORK`.
_LEAST_RUNS, _MOST_RUNS, _WORK = 16, 64, 1e7
# A fault spoils the loop if it adds this much to the share of bad runs.
_SPOILED = 0.05
# A run rests on a limit if it ends within this share of the limit's size.
_ON_LIMIT = 0.01


class Comparison(Record):
    """The certificate's `tracking`, `stress` and mean `mpc_cost`, and what else the runs showed."""

    tracking: dict[str, Tracking]
    stress: dict[str, Stress]
    mpc_cost: float | None
    notices: list[str]


@dataclass(frozen=True)
class _Judged:
    """One controller's runs under one fault.

    Attributes:
        excess: by how much each hard limit on the states broke in the runs that did not diverge.
    """

    bad_share: float
    offset: Array
    excess: Array


def _run_count(reference: Reference, steps: int) -> int:
    model = reference.problem.model
    work = steps * model.spec.mpc.horizon * (len(model.moving) + model.nu) ** 2
    count = int(np.clip(_WORK // work // 8 * 8, _LEAST_RUNS, _MOST_RUNS))
    # Without a compiler a solve takes a thousand times as long.
    return count if reference.mpc.lanes else 2


class _Trial:
    """Starts and draws that both controllers meet, under every fault."""

    def __init__(self, reference: Reference, spec: DesignSpec, law: Law, survey: Survey) -> None:
        self.reference, self.problem, self.law = reference, reference.problem, law
        model = self.problem.model
        settling = survey.settling and survey.settling.for_design(spec.design)
        steps = settling.steps if settling else reference.steps
        self.end = list(range(-settling.hold if settling else -1, 0))
        self.stream = Stream(spec.seed).child("stress")
        samples = range(_run_count(reference, steps))
        self.starts = reference.starts(self.stream, samples)
        first, more = reference.unknowns(self.stream, samples), steps - reference.steps
        fresh = draw_unknowns(model, more, self.stream.child("later"), samples)
        self.unknowns = np.concatenate([first, later_unknowns(model, first, more, fresh)], axis=1)

        self.mpc_runs, self.law_runs = (
            reference.simulator.run(policy, self.starts, self.unknowns, steps=reference.steps)
            for policy in self._policies()
        )
        self.errors = OutputErrors(self.problem, settling, self.mpc_runs.states)
        self._envelope = survey.envelope
        # The MPC rides a limit only as exactly as it is solved.
        self._tolerance = 10 * SLACK_TOLERANCE * margins.sizes(self.problem)
        self._on_states = margins.on_states(model)

    def _policies(self) -> tuple[Policy, Policy]:
        return self.reference.mpc.start(persist=False), self.law

    def _diverged(self, z: Array) -> Array:
        (low, high), x = self._envelope.T, z[..., : self.problem.model.nx]
        return np.asarray(~((low <= x) & (x <= high)).all(-1))

    def judged(self, runs: Runs, rows: slice) -> _Judged:
        states, worst = runs.states[:, rows], np.fmax.reduce(runs.limits[:, rows])
        diverged = self._diverged(states).any(0)
        excess = np.where(self._on_states & (worst > self._tolerance), worst, 0)
        offset = np.median(self.errors(states, self.end).mean(0), axis=0)
        bad = diverged | excess.any(1)
        return _Judged(float(bad.mean()), offset, excess[~diverged].max(0, initial=0))

    def under_faults(self) -> list[list[_Judged]]:
        """For the MPC and for the law, the outcome of each of `FAULTS`."""
        count, loop, outcomes = len(self.starts), loop_of(self.problem), []
        faults = [fault for fault in FAULTS.values() for _ in range(count)]
        starts, unknowns = (np.concatenate([a] * len(FAULTS)) for a in (self.starts, self.unknowns))
        for policy in self._policies():
            stopping = self._until_lost(policy)
            faulty = Faulty(
                self.problem, loop, stopping, faults, starts, self.stream.child("noise")
            )
            runs = self.reference.simulator.run(faulty.as_policy(), starts, unknowns)
            firsts = range(0, len(starts), count)
            outcomes.append([self.judged(runs, slice(i, i + count)) for i in firsts])
        return outcomes

    def _until_lost(self, policy: Policy) -> Policy:
        """The MPC's dearest solves are those of runs that have diverged, so such runs end."""
        lost = np.zeros((len(FAULTS) * len(self.starts), 1), bool)

        def act(z: Array) -> Array:
            lost[self._diverged(z)] = True
            return policy(np.where(lost, np.nan, z))

        return act


def _advice(problem: Problem, fault: Fault, excess: Array, *, bad: bool) -> str:
    """The keys that put the fault into the design, and margins for what it cannot foresee."""
    settings = settings_for(problem, fault, bad_runs=bad)
    if bad and not fault.delayed:
        broken = zip(problem.model.limits, excess.tolist(), strict=True)
        worst = {limit.key: (limit, e) for limit, e in sorted(broken, key=lambda b: b[1]) if e}
        settings += filter(None, (margins.margin_setting(problem, *b) for b in worst.values()))
    return f"To design for it, set {' and '.join(settings)}."


def _stress(trial: _Trial) -> dict[str, Stress]:
    nominal, names = trial.judged(trial.law_runs, slice(None)), trial.errors.names
    scales, records = np.array([output.scale for output in trial.problem.outputs]), {}
    for (key, fault), mpc, law in zip(FAULTS.items(), *trial.under_faults(), strict=True):
        bad = law.bad_share >= nominal.bad_share + _SPOILED
        # Jitter that is no wider than the noise itself spoils nothing.
        allowed = trial.errors.radii + 2 * fault.noise * scales
        unsettled = (law.offset > allowed) & (nominal.offset <= trial.errors.radii)
        of_law, of_mpc = (
            Outcome(bad_share=run.bad_share, offset=dict(zip(names, run.offset, strict=True)))
            for run in (law, mpc)
        )
        # A file that has the fault is refused unless its MPC keeps the limits too.
        advice = _advice(trial.problem, fault, np.maximum(law.excess, mpc.excess), bad=bad)
        records[key] = Stress(
            fault=fault.text,
            runs=len(trial.starts),
            law=of_law,
            mpc=of_mpc,
            unsettled=[names[i] for i in np.flatnonzero(unsettled)],
            advice=advice if bad or unsettled.any() else None,
        )
    return records


def _rests_on_limits(problem: Problem, runs: Runs) -> list[str]:
    model, room = problem.model, -np.fmax.reduce(runs.limits[-2], initial=-np.inf)
    near = margins.on_states(model) & (room < _ON_LIMIT * margins.sizes(problem))
    return [
        f"Warning: some runs end within {up(max(room[i], 0), 2)} of the limit {limit.label}, which "
        f"has no margin, so a small error in the model breaks it. Set {margins.margin_key(limit)}."
        for i, limit in enumerate(model.limits)
        if near[i] and not limit.margin
    ]


def side_by_side(
    reference: Reference, spec: DesignSpec, law: Law, survey: Survey
) -> tuple[Comparison, Paths]:
    """Run both controllers from the same few starts, for as long as a certified run lasts.

    Returns:
        What the certificate records, and the first `verify.steps` of the runs without a fault.
    """
    trial, steps = _Trial(reference, spec, law, survey), reference.steps
    both = trial.mpc_runs, trial.law_runs
    costs = trial.mpc_runs.cost[np.isfinite(trial.mpc_runs.cost)]
    comparison = Comparison(
        tracking=trial.errors.tracking(steps, trial.law_runs.states, trial.mpc_runs.states),
        stress=_stress(trial),
        mpc_cost=costs.mean() if len(costs) else None,
        notices=_rests_on_limits(reference.problem, trial.law_runs),
    )
    kept = ((runs.states[: steps + 1], runs.inputs[:steps], runs.seen[:steps]) for runs in both)
    return comparison, Paths.of(*kept)
