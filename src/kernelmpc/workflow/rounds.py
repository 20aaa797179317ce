"""The objects that the scripts of a round make from their files."""

from typing import Any

from kernelmpc.base.files import read_json
from kernelmpc.design.data import DesignData
from kernelmpc.design.interpolate import Fit
from kernelmpc.design.prior import prior_law
from kernelmpc.verify.attempt import Attempt
from kernelmpc.workflow.artifacts import read_cases
from kernelmpc.workflow.job import Job
from kernelmpc.workflow.round_files import read_fit, read_law


def design_data(job: Job) -> DesignData:
    cases = read_cases(job.input["cases"] + job.input["last_counterexamples"])
    return DesignData(job.problem, job.spec, cases, read_cases(job.input["candidate_table"]))


def last_fit(job: Job, data: DesignData) -> Fit:
    if job.input["last_fit"]:
        return read_fit(job.input.last_fit, job.input.last_points)
    return Fit.of(prior_law(data))


def last_verdict(job: Job) -> dict[str, Any] | None:
    return read_json(job.input.last_verdict) if job.input["last_verdict"] else None


def attempts_so_far(job: Job) -> int:
    return int((last_verdict(job) or {"attempts": 0})["attempts"])


def due_attempt(job: Job) -> Attempt | None:
    """The round's attempt. A law that fails on design data needs none."""
    if not (read_json(job.input.screening)["passed"] and read_json(job.input.audit)["passed"]):
        return None
    return Attempt(job.problem, job.spec, read_law(job.input.fit), attempts_so_far(job) + 1)
