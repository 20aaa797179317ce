"""One attempt at a certificate: a fixed controller on fresh samples, claim by claim."""

import casadi as ca
import numpy as np

from kernelmpc.certify import binomial
from kernelmpc.certify.bench import Bench
from kernelmpc.certify.between import look_between
from kernelmpc.certify.long_runs import find_rest
from kernelmpc.certify.performance import PerformanceTest, Tally
from kernelmpc.certify.safety import SafetyTest
from kernelmpc.core import compiler
from kernelmpc.core.arrays import Array
from kernelmpc.core.controller_file import law_hash
from kernelmpc.core.law import Law
from kernelmpc.core.parallel import blocks
from kernelmpc.core.progress import working
from kernelmpc.model.schema import DesignSpec
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.judge import Judge
from kernelmpc.simulation.records import Allowance, Outcome, ScenarioRun
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.requirements import Requirements
from kernelmpc.simulation.sampling import Stream

# Without `verify.safety_risk`, this is the aim, within so many operations: some CPU seconds.
SAFETY_AIM, _SAFETY_WORK = 1e-4, 1.2e10
# Where runs must be longer to come to rest, those get this share of the others' steps.
_LONG_SHARE = 1 / 8
# So many of the safety test's runs are looked at closely, in batches of so many numbers.
_CLOSE_RUNS, _CLOSE_NUMBERS = 2048, 2**21


def affordable_runs(requirements: Requirements, law: Law, steps: int, work: float) -> int:
    """How many runs of so many steps take about that many operations."""
    per_step = ca.n_nodes(requirements.loop.after) + law.numbers + 20 * law.points
    per_step += len(law.safety_filter.steps) if law.safety_filter else 0
    return int(work / (steps * per_step * (1 if compiler.available() else 100)))


def _feasible_share(reference: Reference, tally: Tally, alpha: float) -> float:
    """A lower bound. It also holds for draws that go on until a fixed number of them count."""
    if not reference.feasible_only:
        return 1.0
    return 1 - binomial.upper_bound(tally.drawn - tally.samples, tally.drawn, alpha)


def _safety_samples(
    bench: Bench, share: float, alpha: float, unsafe_rate: float
) -> tuple[int, int]:
    """How many samples the safety test draws, and how many of them may be unsafe."""
    requirements = bench.requirements
    if (risk := requirements.verify.safety_risk) is not None:
        samples = binomial.samples_needed(risk * share, alpha, unsafe_rate)
        return samples, binomial.allowed_failures(samples, risk * share, alpha)
    # Where the aim is out of reach, more samples would hardly tighten the bound.
    wanted = binomial.samples_needed(max(SAFETY_AIM * share, 3 * unsafe_rate), alpha, unsafe_rate)
    affordable = affordable_runs(bench.of_design, bench.law, requirements.length, _SAFETY_WORK)
    # Unsafe runs are failures, so the bound must at least not be looser than `verify.risk`.
    least = binomial.samples_needed(requirements.verify.risk * share, alpha, unsafe_rate)
    samples = max(min(wanted, affordable), least)
    return samples, binomial.allowed_failures(samples, requirements.verify.risk * share, alpha)


def _long_samples(
    bench: Bench, affordable: float, share: float, alpha: float, unsafe_rate: float
) -> tuple[int, int]:
    """The same for the long runs. They must show `verify.risk`, and refute no `safety_risk`."""
    verify = bench.requirements.verify
    samples = max(int(affordable), binomial.samples_needed(verify.risk * share, alpha, unsafe_rate))
    allowed = binomial.allowed_failures(samples, verify.risk * share, alpha)
    return samples, min(allowed, int((verify.safety_risk or 1) * share * samples))


def _scenarios(reference: Reference, bench: Bench) -> dict[str, ScenarioRun]:
    records = {}
    for i, name in enumerate(reference.problem.model.spec.scenarios):
        case = reference.scenarios[[i]]
        judgement, _ = bench.run(case)
        records[name] = ScenarioRun(
            steps=case.steps[0],
            mpc_cost=case.mpc_cost[0] if case.compared[0] else None,
            cost=judgement.cost[0],
            failure=bench.explain(case)[0] if judgement.failed[0] else None,
        )
    return records


def _safe_runs(bench: Bench, test: SafetyTest, count: int) -> tuple[Cases, Array, Array]:
    """The safe ones of a test's first runs, their unknowns, and the range of the law's argument.

    With n runs, about 2 nz / n of all runs go beyond that range.
    """
    model = bench.problem.model
    count = min(count, _CLOSE_RUNS, max(4 * _CLOSE_NUMBERS // (test.steps * model.nz), 256))
    parts, ends = [], []
    for block in blocks(count, max(_CLOSE_NUMBERS // (test.steps * model.nz), 64)):
        cases, unknowns = test.draw(block)
        judgement, runs = bench.run(cases, unknowns, None)
        safe = ~judgement.unsafe
        parts.append((cases[safe], unknowns[safe]))
        ends += [runs.seen.min(0)[safe], runs.seen.max(0)[safe]]
    seen = np.concatenate(ends)
    argument_range = np.c_[seen.min(0, initial=np.inf), seen.max(0, initial=-np.inf)]
    return Cases.join(c for c, _ in parts), np.concatenate([w for _, w in parts]), argument_range


def attempt(
    reference: Reference,
    judge: Judge,
    spec: DesignSpec,
    law: Law,
    number: int,
    unsafe_rate: float = 0,
    threads: int = 1,
) -> tuple[Outcome, Cases, int]:
    """Test a law on samples that the design has never seen.

    Args:
        number: counts the design's attempts from 1, for the α-spending.
        unsafe_rate: how often the design data says that the law is unsafe. It only sizes that test.

    Returns:
        The outcome, the cases that failed or nearly did, and how many starts those come from.
    """
    verify, bench = spec.verify, Bench(judge.requirements, law)
    # With the law in its name, the stream is fresh also when a changed setting starts a design
    # over from attempt 1.
    stream = Stream(spec.seed).child("attempt").child(number).child(int(law_hash(law), 16))
    outcome = Outcome(
        number=number,
        allowance=Allowance(**bench.requirements.gap.model_dump()),
        scenarios=_scenarios(reference, bench),
    )
    outcome = outcome.updated(**bench.compiled.hashes) if bench.compiled else outcome
    if failure := next((run.failure for run in outcome.scenarios.values() if run.failure), None):
        return outcome.updated(failure=failure), reference.no_cases(), 0

    test = binomial.performance_test(verify, reference.problem.model.nz, number)
    tallies: list[Tally] = []
    for _ in binomial.claims(verify):
        boxes = tallies[0].boxes if tallies else None
        with working(f"attempt {number}: fresh runs beside the MPC"):
            tally = PerformanceTest(reference, bench, stream, boxes).run(test, threads)
        tallies.append(tally)
        outcome = outcome.updated(
            samples=tally.samples, allowed_failures=tally.failed if tally.claim else 0
        )
        if not tally.claim:
            rate, failure = tally.failed / max(tally.samples, 1), next(iter(tally.failures), None)
            return outcome.updated(failure=failure, failure_rate=rate), tally.worst, tally.samples

    alpha = binomial.significance(verify, number)
    share = _feasible_share(reference, tallies[0], alpha)
    with working(f"attempt {number}: fresh runs for safety"):
        outcome, unsafe = _test_safety(
            reference, bench, stream, outcome, share, alpha, unsafe_rate, threads
        )
    claims = [] if outcome.failure else [tally.claim for tally in tallies]
    return outcome.updated(claims=claims), unsafe, 0


def _test_safety(
    reference: Reference,
    bench: Bench,
    stream: Stream,
    outcome: Outcome,
    share: float,
    alpha: float,
    unsafe_rate: float,
    threads: int,
) -> tuple[Outcome, Cases]:
    """Many runs of the certified length and, if those end before all is at rest, fewer long ones.

    Returns:
        The outcome with their records, and the unsafe cases.
    """
    rest, length = find_rest(reference, bench, stream.child("rest")), bench.requirements.length
    outcome = outcome.updated(moving=rest.moving, leaving=rest.leaving, corners=rest.worst)
    alpha /= 2 if rest.steps > length else 1
    runs, most = _safety_samples(bench, share, alpha, unsafe_rate)
    usual = SafetyTest(reference, bench, stream.child("safety"), length)
    safety, unsafe, failure = usual.run(runs, most, share, alpha, threads)
    outcome, last, found = outcome.updated(safety=safety), safety, [rest.unsafe, unsafe]
    if safety.failures <= most and rest.steps > length:
        affordable, rate = _LONG_SHARE * runs * length / rest.steps, safety.failures / runs
        count, most = _long_samples(bench, affordable, share, alpha, max(rate, unsafe_rate))
        # A batch process ends with `verify.steps`. What comes after is stated, and not required.
        most = most if reference.problem.terminal.at_rest else count
        long = SafetyTest(reference, bench, stream.child("long"), rest.steps)
        last, unsafe, failure = long.run(count, most, share, alpha, threads)
        outcome, found = outcome.updated(long_safety=last), [*found, unsafe]
    if last.failures > most:
        rate = last.failures / last.samples
        return outcome.updated(failure=failure, failure_rate=rate), Cases.join(found)

    cases, unknowns, seen = _safe_runs(bench, usual, runs)
    seen = np.c_[seen, rest.argument_range]
    ends = np.c_[seen[:, ::2].min(1), seen[:, 1::2].max(1)]
    safety = safety.updated(argument_range=[(low, high) for low, high in ends.tolist()])
    between = look_between(reference, bench, cases, unknowns)
    return outcome.updated(safety=safety, between=between), Cases.join(found)
