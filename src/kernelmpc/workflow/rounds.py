"""The objects that the scripts of a round make from their files."""

from typing import Any

from kernelmpc.design.bench import Bench
from kernelmpc.design.interpolate import Fit
from kernelmpc.design.prior import prior_law
from kernelmpc.store.artifacts import read_cases
from kernelmpc.store.files import read_json
from kernelmpc.store.rounds import read_fit, read_law
from kernelmpc.verify.attempt import Attempt
from kernelmpc.workflow.job import Job


def bench_of(job: Job) -> Bench:
    cases = read_cases(job.input["cases"] + job.input["last_counterexamples"])
    return Bench(job.problem, job.spec, cases, read_cases(job.input["candidate_table"]))


def last_fit(job: Job, bench: Bench) -> Fit:
    if job.input["last_fit"]:
        return read_fit(job.input.last_fit, job.input.last_points)
    return Fit.of(prior_law(bench))


def last_verdict(job: Job) -> dict[str, Any] | None:
    return read_json(job.input.last_verdict) if job.input["last_verdict"] else None


def attempts_so_far(job: Job) -> int:
    return int((last_verdict(job) or {"attempts": 0})["attempts"])


def due_attempt(job: Job) -> Attempt | None:
    """The round's attempt. A law that fails on design data needs none."""
    if not (read_json(job.input.screening)["passed"] and read_json(job.input.audit)["passed"]):
        return None
    return Attempt(job.problem, job.spec, read_law(job.input.fit), attempts_so_far(job) + 1)
