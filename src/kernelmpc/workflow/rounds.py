"""The objects that the scripts of a round make from their files."""

from typing import Any

import numpy as np

from kernelmpc.base.errors import KernelMpcError
from kernelmpc.base.files import read_json
from kernelmpc.controller.file import law_hash
from kernelmpc.controller.law import Law
from kernelmpc.design.data import DesignData
from kernelmpc.design.interpolate import Fit
from kernelmpc.design.prior import prior_law
from kernelmpc.proof.outcome import NOT_APPLICABLE, Proof
from kernelmpc.proof.prover import Prover
from kernelmpc.verify.attempt import Attempt
from kernelmpc.verify.audit import weighed
from kernelmpc.verify.judge import allowed_gap
from kernelmpc.verify.verdict import Verdict, best_round
from kernelmpc.workflow.artifacts import read_cases
from kernelmpc.workflow.job import Job
from kernelmpc.workflow.round_files import read_fit, read_law, read_screening


def design_data(job: Job) -> DesignData:
    cases = read_cases(job.input["cases"] + job.input["last_counterexamples"])
    candidates, jump = read_cases(job.input["candidate_table"]), read_json(job.input.jump)
    plane = np.array(jump["plane"]) if jump and jump["plane"] else None
    return DesignData(job.problem, job.spec, cases, candidates, job.survey.settling, plane)


def last_fit(job: Job, data: DesignData) -> Fit:
    if job.input["last_fit"]:
        return read_fit(job.input.last_fit, job.input.last_points)
    return Fit.of(prior_law(data))


def last_verdict(job: Job) -> Verdict | None:
    return read_json(job.input.last_verdict) if job.input["last_verdict"] else None


def attempts_so_far(job: Job) -> int:
    return verdict["attempts"] if (verdict := last_verdict(job)) else 0


def weighed_audit(job: Job) -> dict[str, Any]:
    """The audit is older than the cost gap, which decides whether its poorer minima matter."""
    gap = allowed_gap(job.problem, job.spec.verify, job.spec.export.precision)
    return weighed(read_json(job.input.audit), lambda cost: gap.absolute + gap.relative * abs(cost))


def due_attempt(job: Job) -> Attempt | None:
    """The round's attempt. A law that fails on design data needs none."""
    screening = read_screening(job.input.screening)
    if not (screening.passed and weighed_audit(job)["passed"]):
        return None
    law, number = read_law(job.input.fit), attempts_so_far(job) + 1
    # A law fails more often on fresh samples than on those that it was fitted to, and the more so
    # the more points it has.
    overfit = job.spec.verify.risk * min(law.points / 24, 0.5)
    rate = max(2 * screening.failures / screening.cases, overfit)
    return Attempt(job.problem, job.spec, job.survey.settling, law, number, rate)


def best_prover(job: Job) -> Prover:
    """For the law that the certificate will be about."""
    law = read_law(job.input["fits"][best_round(list(map(read_json, job.input["verdicts"])))])
    return Prover(job.problem, job.spec, law, job.reference.feasible)


def proof_record(job: Job, law: Law) -> dict[str, Any]:
    if not job.input["proof"]:
        return Proof(NOT_APPLICABLE, "verify.proof is off").record()
    found = read_json(job.input.proof)
    if (found["key"], found["law"]) != (job.params["design"]["key"], law_hash(law)):
        raise KernelMpcError("the proof is that of another law. Delete proof/, and run again.")
    return dict(found["proof"])
