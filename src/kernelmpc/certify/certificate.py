"""Putting the certificate together from what the design, the tests and the proof found."""

import platform
from collections.abc import Callable, Sequence
from importlib.metadata import version
from statistics import fmean
from typing import Any

import numpy as np

from kernelmpc import __version__
from kernelmpc.certify import advice, margins
from kernelmpc.certify.attempt import SAFETY_AIM
from kernelmpc.certify.audit import Audit
from kernelmpc.certify.certificate_file import (
    BetweenSamples,
    BrokenLimit,
    Certificate,
    Gap,
    JumpRecord,
    Levels,
    ProofRecord,
    Refusal,
    SafetyClaim,
    Settled,
    SoftBound,
)
from kernelmpc.certify.claim import claim_in_words
from kernelmpc.certify.comparison_file import Comparison
from kernelmpc.certify.notices import prior_kind, rest_notices, run_notices
from kernelmpc.certify.proof_outcome import PROVED, proof_in_words
from kernelmpc.certify.rest import find_rest
from kernelmpc.core import compiler
from kernelmpc.core.controller_file import law_hash
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.files import plain
from kernelmpc.core.law import Law
from kernelmpc.export.processor import budget
from kernelmpc.model.edits import Edit
from kernelmpc.model.model import Limit, Model
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec
from kernelmpc.mpc.mpc import COUNTS
from kernelmpc.simulation.records import Allowance, Claim, Outcome, Round, best_round
from kernelmpc.simulation.requirements import allowed_gap
from kernelmpc.simulation.survey import Survey

# Of a run that failed: what is to blame, the excess and the start.
_Seen = tuple[str | None, float, list[float]]


def _settled(spec: DesignSpec, survey: Survey, claims: list[Claim]) -> Settled | None:
    if not survey.settling:
        return None
    settling = survey.settling.for_design(spec.design)
    errors = claims[0].settled_error if claims else []
    centre, band, radius, error = (
        dict(zip(settling.names, values, strict=False))
        for values in (settling.centre, settling.band, settling.radius, errors)
    )
    return Settled(
        steps=settling.steps,
        hold=settling.hold,
        band=band,
        radius=radius,
        centre={name: value for name, value in centre.items() if not np.isnan(value)},
        error=error,
        stated=settling.stated,
    )


def _evidence(problem: Problem, survey: Survey, best: Round) -> dict[str, Any]:
    """The figures of the passed attempt, or else those of the design data."""
    claims, screening = best.claims, best.screening
    soft = [limit.label for limit in problem.model.soft_limits]
    if not (claims and best.attempt):
        return {
            "samples": 0,
            "feasible_share": survey.share,
            "soft_bounds": [SoftBound(bound=label) for label in soft],
            "input_range": screening.input_range,
            "cost_gap": Gap(max=screening.gap_max, mean=screening.gap_mean),
        }
    first, ranges = claims[0], np.array([claim.input_range for claim in claims])
    left = zip(soft, first.soft_excess, first.soft_steps, strict=True)
    gaps = [claim.cost_gap for claim in claims]
    return {
        "samples": best.attempt.samples,
        "failures": sum(claim.failures for claim in claims),
        "unsafe_failures": sum(claim.unsafe_failures for claim in claims),
        "uncompared": first.uncompared,
        "allowed_failures": best.attempt.allowed_failures,
        "feasible_share": first.samples / (first.samples + first.infeasible_states_redrawn),
        "soft_bounds": [SoftBound(bound=label, excess=e, steps=n) for label, e, n in left],
        "input_range": np.c_[ranges[..., 0].min(0), ranges[..., 1].max(0)].tolist(),
        "cost_gap": Gap(max=max(g.max for g in gaps), mean=fmean(g.mean for g in gaps)),
    }


def _failed_runs(best: Round, proof: ProofRecord) -> list[_Seen]:
    """The law's worst runs in any test or proof."""
    runs = [run for claim in best.claims for run in claim.failed_runs]
    runs += filter(None, [best.screening.failure, best.failure])
    seen = [(run.limit, run.excess or 0, run.start) for run in runs]
    attempt = best.attempt or Outcome(number=0)
    tests = attempt.safety, attempt.long_safety, best.search
    for worst in (*(test.worst for test in tests if test), attempt.corners):
        seen += [(label, run.excess, run.start) for label, run in worst.items()]
    if found := proof.counterexample:
        seen.append((found.constraint, found.excess or np.inf, found.start))
    return seen


def _broken_limits(
    problem: Problem,
    units: dict[str, str],
    seen: list[_Seen],
    advise: Callable[[Limit, float, list[float]], str],
) -> dict[str, BrokenLimit]:
    broken = {}
    for limit in problem.model.limits:
        if own := [(excess, start) for label, excess, start in seen if label == limit.label]:
            excess, start = max(own)
            broken[limit.label] = BrokenLimit(
                excess=plain(excess),
                unit=units.get(str(limit.key[1]), ""),
                span=margins.span(problem.model, limit),
                start=start,
                advice=advise(limit, excess, start),
            )
    return broken


def _between(problem: Problem, units: dict[str, str], attempt: Outcome) -> BetweenSamples | None:
    if not (found := attempt.between):
        return None
    seen: list[_Seen] = [(label, run.excess, run.start) for label, run in found.worst.items()]
    broken = _broken_limits(problem, units, seen, lambda *_: "Shorten plant.dt.")
    return BetweenSamples(runs=found.runs, instants=found.instants, broken=broken)


def _plants(model: Model, survey: Survey) -> dict[str, Any]:
    """The plants that the claim is about."""
    spec, held = model.spec, np.flatnonzero(model.held)
    noises = zip(model.sensor_names, model.sensor_noise.tolist(), strict=True)
    return {
        "continuous": model.is_continuous,
        "uncertain": {model.unknowns[i]: tuple(model.unknown_ranges[i]) for i in held},
        "disturbances": {name: item.range for name, item in spec.disturbances.items()},
        "noise": {name: noise for name, noise in noises if noise},
        "hard_plants": [{model.unknowns[i]: w[i] for i in held} for w in survey.hard_plants],
        "switched": {
            name: Levels(levels=item.levels, min_on=item.min_on, min_off=item.min_off)
            for name, item in spec.inputs.items()
            if item.levels
        },
    }


def _refusal(
    problem: Problem,
    spec: DesignSpec,
    rounds: Sequence[Round],
    audit: Audit,
    wider: Edit | None,
) -> Refusal:
    last, failure = rounds[-1], best_round(rounds).failure
    reason = last.reason or "no attempt passed"
    if not (audit["passed"] and failure):
        requirement, text = (
            ("design", reason) if audit["passed"] else ("audit", str(audit["failure"]))
        )
        remedy = advice.for_failure(problem, requirement, None, None)
        return Refusal(
            requirement=requirement, text=text, cause=last.cause, reason=reason, advice=remedy
        )
    remedy = advice.for_failure(problem, failure.requirement, failure.limit, wider)
    remedy = last.advice or remedy + advice.for_points(spec.design, last.points)
    return Refusal(
        **failure.model_dump(exclude={"limit"}), cause=last.cause, reason=reason, advice=remedy
    )


def _unproved(problem: Problem, proof: ProofRecord, wider: Edit | None) -> Refusal:
    status = proof.status
    found = proof.counterexample.model_dump() if proof.counterexample else {}
    return Refusal(
        requirement="proof",
        **{key: found.get(key) for key in ("excess", "start", "step")},
        text=proof.reason or "",
        reason=f"verify.proof is required, and the outcome is {status.replace('_', ' ')}",
        advice=advice.for_proof(problem, status, found.get("constraint"), wider),
    )


def _versions() -> dict[str, str | None]:
    return {
        "kernelmpc": __version__,
        "python": platform.python_version(),
        **{package: version(package) for package in ("casadi", "numpy", "scipy", "snakemake")},
        "compiler": compiler.version(),
    }


def is_certified(spec: DesignSpec, verdicts: Sequence[Round], proof: ProofRecord) -> bool:
    return bool(verdicts[-1].claims) and (spec.verify.proof != "required" or proof.status == PROVED)


def certificate(
    problem: Problem,
    spec: DesignSpec,
    law: Law,
    verdicts: Sequence[Round],
    audit: Audit,
    survey: Survey,
    proof: ProofRecord,
    design_counts: dict[str, int],
    hashes: dict[str, str],
    *,
    units: dict[str, str],
    comparison: Comparison,
    jump: JumpRecord | None = None,
) -> dict[str, Any]:
    """The content of certificate.json: a `Certificate` as strict JSON has it.

    Args:
        law: that of the best round.
        verdicts: of every round.
        survey: what the MPC's own runs showed. It also brings the notices of the problem file.
        design_counts: the solves that the design data took, by `COUNTS`.
        units: by name, and that of time under the empty name.
        jump: where the MPC law jumps, which may be why nothing is certified.
    """
    best, model = best_round(verdicts), problem.model
    claims, attempt = best.claims, best.attempt or Outcome(number=0)
    tested_source = attempt.c_source
    tested = attempt.model_dump(include={"c_source", "c_step"}, exclude_none=True)
    if best.law != law_hash(law) or any(hashes[key] != value for key, value in tested.items()):
        raise KernelMpcError(
            f"the fit of round {best.round} is not the one that was verified. "
            "Delete that round's folder, and run again."
        )
    wider = margins.tried_margins(problem, spec, (run[:2] for run in _failed_runs(best, proof)))
    certified, failure = is_certified(spec, verdicts, proof) and audit["passed"], None
    if not certified:
        failure = (
            _unproved(problem, proof, wider)
            if claims
            else _refusal(problem, spec, verdicts, audit, wider)
        )
    aim = spec.verify.safety_risk or SAFETY_AIM
    safety = SafetyClaim(**best.safety.model_dump(), aim=aim) if best.safety else None

    counts = [claim.solver for claim in claims] + [design_counts]
    solver = {key: sum(part[key] for part in counts) for key in COUNTS}
    rest = find_rest(problem, law)
    notices = survey.notices + rest_notices(problem, law, rest)
    notices += run_notices(problem, spec.design, law, solver, is_prior=best.law == verdicts[0].law)
    if not compiler.available() or (certified and not tested_source):
        notices.append("Warning: there was no C compiler, so the compiled code was not what ran.")

    def advise(limit: Limit, _: float, start: list[float]) -> str:
        remedy = advice.for_limit(problem, limit, wider, start)
        return remedy + advice.for_points(spec.design, best.points)

    gap = allowed_gap(problem, spec.verify, spec.export.precision, survey.ripple_cost)
    asked = Allowance(**gap.model_dump())
    names = ["", *comparison.tracking, *model.arguments, *model.inputs, *model.unknowns]
    record = Certificate(
        name=spec.name,
        certified=certified,
        claim="Nothing is certified.",
        points=law.points,
        numbers=law.numbers,
        **spec.verify.model_dump(include={"risk", "confidence", "steps", "scope", "starts"}),
        allowance=attempt.allowance or asked,
        cost_aim=None if spec.verify.cost_gap else asked,
        dt=model.spec.plant.dt,
        arguments=model.arguments,
        inputs=model.inputs,
        units={name: units[name] for name in names if units.get(name)},
        initial_set={name: (a.low, a.high) for name, a in model.initial_set.axes.items()},
        initial_rules=model.initial_set.derived,
        dead_times={name: output.lead for name, output in model.outputs.items() if output.lead},
        constraints=[limit.label for limit in model.limits],
        margins={limit.label: limit.margin for limit in model.limits if limit.margin},
        **_plants(model, survey),
        settling=_settled(spec, survey, claims),
        attempts=sum(each.attempt is not None for each in verdicts),
        round=best.round,
        **_evidence(problem, survey, best),
        mpc_cost=claims[0].mpc_cost if claims else comparison.mpc_cost,
        claims=[claim.model_dump() for claim in claims],
        safety=safety,
        long_safety=attempt.long_safety,
        moving=attempt.moving,
        leaving=attempt.leaving,
        broken_limits=_broken_limits(problem, units, _failed_runs(best, proof), advise),
        between=_between(problem, units, attempt),
        scenarios=attempt.scenarios,
        proof=proof,
        beside_mpc=comparison.beside_mpc,
        switches=comparison.switches,
        tracking=comparison.tracking,
        stress=comparison.stress,
        equilibrium=rest.equilibrium if rest else None,
        spectral_radius=rest.spectral_radius if rest else None,
        notices=list(dict.fromkeys(notices)),
        failure=failure,
        jump=None if certified else jump,
        precision=spec.export.precision,
        processor=budget(problem, spec, law),
        compiled_code_ran=certified and tested_source is not None,
        prior=prior_kind(problem, spec.design),
        solver=solver,
        audit=dict(audit),
        seed=spec.seed,
        hashes=dict(hashes),
        versions=_versions(),
    )
    claim = claim_in_words(problem, record, proof_in_words(proof)) if certified else record.claim
    return dict(plain(record.model_dump()), claim=claim)
