"""Putting the certificate together from what the design, the tests and the proof found."""

import platform
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from kernelmpc import __version__
from kernelmpc.base.errors import KernelMpcError
from kernelmpc.base.files import plain
from kernelmpc.controller.file import law_hash
from kernelmpc.controller.law import Law
from kernelmpc.mpc.problem import Problem
from kernelmpc.native import compiler
from kernelmpc.proof.outcome import PROVED, proof_in_words
from kernelmpc.reach.survey import Survey
from kernelmpc.solver.mpc import COUNTS
from kernelmpc.spec.schema import DesignSpec
from kernelmpc.verify import advice, margins
from kernelmpc.verify.attempt import SAFETY_AIM
from kernelmpc.verify.certificate_file import (
    Allowance,
    BrokenLimit,
    Certificate,
    Refusal,
    SafetyClaim,
    Settled,
    SoftBound,
)
from kernelmpc.verify.claim import claim_in_words
from kernelmpc.verify.notices import mpc_notices, prior_kind, rest_notices, run_notices
from kernelmpc.verify.records import Round, best_round
from kernelmpc.verify.requirements import allowed_gap
from kernelmpc.verify.rest import find_rest
from kernelmpc.verify.stress import Comparison

_FAILURES = ("failures", "unsafe_failures")
Verdict = dict[str, Any]


def _verdict(this: Round) -> Verdict:
    flat = this.model_dump() | {"samples": 0, "c_source": None, "claims": [], "safety": None}
    flat |= this.attempt.model_dump() if this.attempt else {}
    flat["failure"] = this.failure and this.failure.model_dump()
    return flat | {"worst": flat["search"]["worst"] if this.search else {}}


def _settled(spec: DesignSpec, survey: Survey, verdict: Verdict) -> Settled | None:
    if not survey.settling:
        return None
    settling, names = survey.settling.for_design(spec.design), survey.settling.names
    errors = verdict["claims"][0]["settled_error"] if verdict["claims"] else []
    band, radius, error = (
        dict(zip(names, values, strict=False))
        for values in (settling.band, settling.radius, errors)
    )
    return Settled(steps=settling.steps, hold=settling.hold, band=band, radius=radius, error=error)


def _evidence(problem: Problem, survey: Survey, verdict: Verdict) -> dict[str, Any]:
    """The figures of the passed attempt, or else those of the design data."""
    claims, screening = verdict["claims"], verdict["screening"]
    soft = [limit.label for limit in problem.model.soft_limits]
    if not claims:
        return {
            "samples": 0,
            "feasible_share": survey.share,
            "soft_bounds": [SoftBound(bound=label) for label in soft],
            "input_range": screening["input_range"],
            "cost_gap": {"max": screening["gap_max"], "mean": screening["gap_mean"]},
        }
    first, ranges = claims[0], np.array([claim["input_range"] for claim in claims], float)
    left = zip(soft, first["soft_excess"], first["soft_steps"], strict=True)
    return {
        "samples": verdict["samples"],
        **{key: sum(claim[key] for claim in claims) for key in _FAILURES},
        "allowed_failures": verdict["allowed_failures"],
        "feasible_share": first["samples"]
        / (first["samples"] + first["infeasible_states_redrawn"]),
        "soft_bounds": [SoftBound(bound=label, excess=e, steps=n) for label, e, n in left],
        "input_range": plain(np.c_[ranges[..., 0].min(0), ranges[..., 1].max(0)]),
        "cost_gap": {
            "max": max(claim["cost_gap"]["max"] for claim in claims),
            "mean": sum(claim["cost_gap"]["mean"] for claim in claims) / len(claims),
        },
    }


def _broken_limits(
    problem: Problem, spec: DesignSpec, units: dict[str, str], verdict: Any, proof: dict[str, Any]
) -> dict[str, BrokenLimit]:
    """For each limit, the worst run of this law that any test or the proof has seen."""
    runs = [run for claim in verdict["claims"] for run in claim["failed_runs"]]
    seen = [(run.get("limit"), run["excess"], run["start"]) for run in runs]
    for worst in ((verdict.get("safety") or {}).get("worst", {}), verdict.get("worst", {})):
        seen += [(label, run["excess"], run["start"]) for label, run in worst.items()]
    if found := proof["counterexample"]:
        seen.append((found["constraint"], found["excess"], found["start"]))

    broken, more = {}, advice.for_points(spec.design, verdict["points"])
    for limit in problem.model.limits:
        own = [(np.inf if e is None else e, z) for label, e, z in seen if label == limit.label]
        if own:
            excess, start = max(own)
            broken[limit.label] = BrokenLimit(
                excess=plain(excess),
                unit=units.get(str(limit.key[1]), ""),
                span=margins.span(problem.model, limit),
                start=start,
                advice=advice.for_limit(problem, limit, excess, start) + more,
            )
    return broken


def _refusal(
    problem: Problem, spec: DesignSpec, verdicts: Sequence[Round], audit: dict[str, Any]
) -> Refusal:
    failure: Any = _verdict(best_round(verdicts))["failure"]
    if not audit["passed"]:
        failure = {"requirement": "audit", "text": audit["failure"]}
    remedy = advice.for_failure(
        problem, failure["requirement"], failure.get("limit"), failure.get("excess")
    )
    if audit["passed"]:
        remedy += advice.for_points(spec.design, verdicts[-1].points)
    return Refusal.model_validate(failure | {"reason": verdicts[-1].reason, "advice": remedy})


def _unproved(problem: Problem, proof: dict[str, Any]) -> Refusal:
    found, status = proof["counterexample"] or {}, proof["status"]
    return Refusal(
        requirement="proof",
        **{key: found.get(key) for key in ("excess", "start", "step")},
        text=proof["reason"],
        reason=f"verify.proof is required, and the outcome is {status.replace('_', ' ')}",
        advice=advice.for_proof(problem, status, found.get("constraint"), found.get("excess")),
    )


def _versions() -> dict[str, str | None]:
    return {
        "kernelmpc": __version__,
        "python": platform.python_version(),
        **{package: version(package) for package in ("casadi", "numpy", "scipy", "snakemake")},
        "compiler": compiler.version(),
    }


def is_certified(spec: DesignSpec, verdicts: Sequence[Round], proof: dict[str, Any]) -> bool:
    return bool(verdicts[-1].claims) and (
        spec.verify.proof != "required" or proof["status"] == PROVED
    )


def certificate(
    problem: Problem,
    spec: DesignSpec,
    law: Law,
    verdicts: Sequence[Round],
    audit: dict[str, Any],
    survey: Survey,
    proof: dict[str, Any],
    design_counts: dict[str, int],
    hashes: dict[str, str],
    *,
    units: dict[str, str],
    comparison: Comparison,
) -> dict[str, Any]:
    """The content of certificate.json: a `Certificate` as strict JSON has it.

    Args:
        law: that of the best round.
        verdicts: of every round.
        survey: what the MPC's own runs showed. It also brings the notices of the problem file.
        design_counts: the solves that the design data took, by `COUNTS`.
        units: by name, and that of time under the empty name.
    """
    verdict, model = _verdict(best_round(verdicts)), problem.model
    if verdict["law"] != law_hash(law) or verdict["c_source"] not in (None, hashes["c_source"]):
        raise KernelMpcError(
            f"the fit of round {verdict['round']} is not the one that was verified. "
            "Delete that round's folder, and run again."
        )
    claims, safety = plain(verdict["claims"]), plain(verdict).get("safety")
    certified, failure = is_certified(spec, verdicts, proof) and audit["passed"], None
    if not certified:
        failure = _unproved(problem, proof) if claims else _refusal(problem, spec, verdicts, audit)

    counts = [claim["solver"] for claim in claims] + [design_counts]
    solver = {key: sum(part[key] for part in counts) for key in COUNTS}
    rest = find_rest(problem, law)
    notices = survey.notices + comparison.notices + rest_notices(problem, law, rest)
    notices += mpc_notices(problem, claims[0]) if claims else []
    notices += run_notices(problem, spec.design, law, solver, certified=certified)
    if not compiler.available() or (certified and not verdict["c_source"]):
        notices.append("Warning: there was no C compiler, so the compiled code was not what ran.")

    names = ["", *comparison.tracking, *model.arguments, *model.inputs]
    record = Certificate(
        name=spec.name,
        certified=certified,
        claim="Nothing is certified.",
        points=law.points,
        numbers=law.numbers,
        **spec.verify.model_dump(include={"risk", "confidence", "steps", "scope", "starts"}),
        allowance=Allowance(
            **allowed_gap(problem, spec.verify, spec.export.precision).model_dump()
        ),
        dt=model.spec.plant.dt,
        arguments=model.arguments,
        inputs=model.inputs,
        units={name: units[name] for name in names if units.get(name)},
        initial_set={name: (a.low, a.high) for name, a in model.initial_set.axes.items()},
        initial_rules=model.initial_set.derived,
        dead_times={name: output.lead for name, output in model.outputs.items() if output.lead},
        constraints=[limit.label for limit in model.limits],
        settling=_settled(spec, survey, verdict),
        attempts=sum(each.attempt is not None for each in verdicts),
        round=verdict["round"],
        **_evidence(problem, survey, verdict),
        mpc_cost=comparison.mpc_cost,
        claims=claims,
        safety=safety and SafetyClaim(**safety, aim=spec.verify.safety_risk or SAFETY_AIM),
        broken_limits=_broken_limits(problem, spec, units, verdict, proof),
        proof=plain(proof),
        tracking=comparison.tracking,
        stress=comparison.stress,
        equilibrium=rest.equilibrium if rest else None,
        spectral_radius=rest.spectral_radius if rest else None,
        notices=list(dict.fromkeys(notices)),
        failure=failure,
        precision=spec.export.precision,
        compiled_code_ran=certified and verdict["c_source"] is not None,
        prior=prior_kind(problem, spec.design),
        solver=solver,
        audit=audit,
        seed=spec.seed,
        hashes=dict(hashes),
        versions=_versions(),
    )
    claim = claim_in_words(problem, record, proof_in_words(proof)) if certified else record.claim
    return dict(plain(record.model_dump()), claim=claim)
