"""One attempt at a certificate: a fixed controller on fresh samples, claim by claim."""

import casadi as ca

from kernelmpc.certify import binomial
from kernelmpc.certify.performance import PerformanceTest, Tally
from kernelmpc.certify.safety import SafetyTest
from kernelmpc.certify.shipped import Shipped
from kernelmpc.core import compiler
from kernelmpc.core.controller_file import law_hash
from kernelmpc.core.law import Law
from kernelmpc.core.progress import working
from kernelmpc.model.schema import DesignSpec
from kernelmpc.simulation.cases import Cases, Reference
from kernelmpc.simulation.judge import Judge
from kernelmpc.simulation.records import Outcome
from kernelmpc.simulation.requirements import Requirements
from kernelmpc.simulation.sampling import Stream

# Without `verify.safety_risk`, this is the aim, within so many operations: some CPU seconds.
SAFETY_AIM, _SAFETY_WORK = 1e-4, 1.2e10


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
    shipped: Shipped, share: float, alpha: float, unsafe_rate: float
) -> tuple[int, int]:
    """How many samples the safety test draws, and how many of them may be unsafe."""
    requirements = shipped.judge.requirements
    if (risk := requirements.verify.safety_risk) is not None:
        samples = binomial.samples_needed(risk * share, alpha, unsafe_rate)
        return samples, binomial.allowed_failures(samples, risk * share, alpha)
    # Where the aim is out of reach, more samples would hardly tighten the bound.
    wanted = binomial.samples_needed(max(SAFETY_AIM * share, 3 * unsafe_rate), alpha, unsafe_rate)
    affordable = affordable_runs(requirements, shipped.law, requirements.length, _SAFETY_WORK)
    # Unsafe runs are failures, so the bound must at least not be looser than `verify.risk`.
    least = binomial.samples_needed(requirements.verify.risk * share, alpha)
    samples = max(min(wanted, affordable), least)
    return samples, samples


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
    verify, shipped = spec.verify, Shipped(judge, spec, law)
    # With the law in its name, the stream is fresh also when a changed setting starts a design
    # over from attempt 1.
    stream = Stream(spec.seed).child("attempt").child(number).child(int(law_hash(law), 16))
    alpha = binomial.significance(verify, number)
    test = binomial.performance_test(verify, reference.problem.model.nz, number)

    tallies: list[Tally] = []
    for _ in binomial.claims(verify):
        boxes = tallies[0].boxes if tallies else None
        with working(f"attempt {number}: fresh runs beside the MPC"):
            tally = PerformanceTest(reference, shipped, stream, boxes).run(test, threads)
        tallies.append(tally)
        outcome = Outcome(
            number=number,
            samples=tally.samples,
            allowed_failures=tally.failed if tally.claim else 0,
            c_source=shipped.source_hash,
        )
        if not tally.claim:
            rate, failure = tally.failed / max(tally.samples, 1), next(iter(tally.failures), None)
            return outcome.updated(failure=failure, failure_rate=rate), tally.worst, tally.samples

    share = _feasible_share(reference, tallies[0], alpha)
    runs, most = _safety_samples(shipped, share, alpha, unsafe_rate)
    with working(f"attempt {number}: {runs} fresh runs for safety"):
        safety_test = SafetyTest(reference, shipped, stream)
        safety, unsafe, failure = safety_test.run(runs, most, share, alpha, threads)
    if safety.failures > most:
        rate = safety.failures / safety.samples
        return outcome.updated(safety=safety, failure=failure, failure_rate=rate), unsafe, 0
    claims = [tally.claim for tally in tallies]
    return outcome.updated(claims=claims, safety=safety), unsafe, 0
