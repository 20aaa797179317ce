"""certificate.json. docs/results.md describes the format."""

import platform
from dataclasses import asdict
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
from kernelmpc.proof.outcome import NOT_APPLICABLE, PROVED, REFUTED, UNDECIDED
from kernelmpc.reach.survey import Survey
from kernelmpc.solver.mpc import COUNTS
from kernelmpc.spec.schema import DesignSpec
from kernelmpc.verify.claim import claim_in_words
from kernelmpc.verify.judge import allowed_gap
from kernelmpc.verify.notices import prior_kind, rest_notices, run_notices
from kernelmpc.verify.rest import find_rest
from kernelmpc.verify.verdict import Verdict, best_round, earned

FORMAT_VERSION = 2
_FAILURES = ("failures", "unsafe_failures")
_ADVICE = {
    "constraint": "Raise that constraint's margin, so that the MPC stays further from it, or "
    "shrink the initial set near that start.",
    "cost_gap": "Widen verify.cost_gap, or shrink the initial set near that start.",
    "settling": "Raise the weight of that state, or raise verify.steps, so that the cost sees it.",
    "finite": "Give the states bounds where the model ends, or shrink the initial set.",
    "reference": "Check that the model is smooth there and that the MPC stabilises it; a longer "
    "mpc.horizon or more plant.substeps may help.",
    "audit": "The problem may have several minima there. Shrink the initial set, or make the model "
    "and the cost smooth.",
}
_PROOF_ADVICE = {
    REFUTED: _ADVICE["constraint"],
    UNDECIDED: "Shrink the initial set, or set verify.proof: try for the statistical claim alone.",
    NOT_APPLICABLE: "Set verify.proof: try for the statistical claim alone.",
}


def _initial_set(problem: Problem) -> dict[str, Any]:
    """Without the entries that follow from others: previews, and past inputs at their target."""
    model, spec = problem.model, problem.model.spec
    ranges = {name: item.initial for name, item in spec.states.items()}
    ranges |= {name: item.range for name, item in spec.all_parameters.items()}
    for i, places in zip(model.remembered, model.history, strict=True):
        if initial := spec.inputs[model.inputs[i]].initial:
            ranges |= {model.arguments[at]: initial for at in places}
    return ranges


def _coverage(problem: Problem, law: Law, survey: Survey, verdict: Verdict) -> dict[str, Any]:
    """What the claim is about, with what the attempt saw of it."""
    model, seen = problem.model, next(iter(verdict["claims"]), None)
    share, soft = survey.share, [{"bound": limit.label} for limit in model.soft_limits]
    if seen:
        share = seen["samples"] / (seen["samples"] + seen["infeasible_states_redrawn"])
        extremes = zip(soft, seen["soft_excess"], seen["soft_steps"], strict=True)
        soft = [bound | {"excess": excess, "steps": steps} for bound, excess, steps in extremes]

    settling: dict[str, Any] | None = None
    if survey.settling:
        settling = asdict(survey.settling.for_law(pinned=law.pinned))
        settling |= {"error": seen["settled_error"]} if seen else {}
        for key in settling.keys() - {"steps", "hold"}:
            settling[key] = dict(zip(model.arguments, settling[key], strict=False))
    return {
        "dt": model.spec.plant.dt,
        "initial_set": _initial_set(problem),
        "feasible_share": share,
        "constraints": [limit.label for limit in model.limits],
        "soft_bounds": soft,
        "settling": settling,
    }


def _evidence(verdict: Verdict) -> dict[str, Any]:
    """The figures of the passed attempt, or else those of the design data."""
    claims, screening = verdict["claims"], verdict["screening"]
    if not claims:
        gap = {"max": screening["gap_max"], "mean": screening["gap_mean"]}
        counts = dict.fromkeys(("samples", *_FAILURES), 0)
        return counts | {"input_range": screening["input_range"], "cost_gap": gap}
    ranges = np.array([claim["input_range"] for claim in claims])
    return {
        "samples": verdict["samples"],
        **{key: sum(claim[key] for claim in claims) for key in _FAILURES},
        "allowed_failures": verdict["allowed_failures"],
        "input_range": np.c_[ranges[..., 0].min(0), ranges[..., 1].max(0)],
        "cost_gap": {
            "max": max(claim["cost_gap"]["max"] for claim in claims),
            "mean": sum(claim["cost_gap"]["mean"] for claim in claims) / len(claims),
        },
    }


def _failure(spec: DesignSpec, verdicts: list[Verdict], audit: dict[str, Any]) -> dict[str, Any]:
    failure: Any = verdicts[best_round(verdicts)]["failure"]
    if not audit["passed"]:
        failure = {"requirement": "audit", "excess": None, "start": None, "step": None}
        failure["text"] = audit["failure"]
    advice = _ADVICE[failure["requirement"]]
    if audit["passed"] and verdicts[-1]["points"] >= spec.design.max_points:
        advice = f"Raise design.max_points. Or: {advice[0].lower()}{advice[1:]}"
    return failure | {"reason": verdicts[-1]["reason"], "advice": advice}


def _unproved(proof: dict[str, Any]) -> dict[str, Any]:
    found = proof["counterexample"] or {}
    return {
        "requirement": "proof",
        **{key: found.get(key) for key in ("excess", "start", "step")},
        "text": proof["reason"],
        "reason": f"verify.proof is required, and the outcome is {proof['status']}",
        "advice": _PROOF_ADVICE[proof["status"]],
    }


def is_certified(spec: DesignSpec, verdicts: list[Verdict], proof: dict[str, Any]) -> bool:
    return earned(verdicts[-1]) and (spec.verify.proof != "required" or proof["status"] == PROVED)


def certificate(
    problem: Problem,
    spec: DesignSpec,
    law: Law,
    verdicts: list[Verdict],
    audit: dict[str, Any],
    survey: Survey,
    proof: dict[str, Any],
    design_counts: dict[str, int],
    hashes: dict[str, str],
) -> dict[str, Any]:
    """The certificate of `law`, which is that of the best round. `survey` brings the notices."""
    verdict, model = verdicts[best_round(verdicts)], problem.model
    if verdict["law"] != law_hash(law) or verdict["c_source"] not in (None, hashes["c_source"]):
        raise KernelMpcError(
            f"the fit of round {verdict['round']} is not the one that was verified. "
            "Delete that round's folder, and run again."
        )
    certified, failure = is_certified(spec, verdicts, proof) and audit["passed"], None
    if not certified:
        failure = _unproved(proof) if verdict["claims"] else _failure(spec, verdicts, audit)
    counts = [claim["solver"] for claim in verdict["claims"]] + [design_counts]
    solver, rest = (
        {key: sum(part[key] for part in counts) for key in COUNTS},
        find_rest(problem, law),
    )
    notices = survey.notices + run_notices(problem, spec.design, law, solver, certified=certified)
    notices += rest_notices(problem, law, rest)
    if not compiler.available() or (certified and not verdict["c_source"]):
        notices.append("Warning: there was no C compiler, so the compiled code was not what ran.")
    packages = ("casadi", "numpy", "scipy", "snakemake")
    record = {
        "format_version": FORMAT_VERSION,
        "name": spec.name,
        "certified": certified,
        "claim": "Nothing is certified.",
        "points": law.points,
        "numbers": law.numbers,
        **spec.verify.model_dump(include={"risk", "confidence", "steps", "scope", "starts"}),
        "allowance": allowed_gap(problem, spec.verify, spec.export.precision).model_dump(),
        **_coverage(problem, law, survey, verdict),
        "attempts": verdicts[-1]["attempts"],
        "round": verdict["round"],
        "arguments": model.arguments,
        "inputs": model.inputs,
        **_evidence(verdict),
        "claims": verdict["claims"],
        "proof": proof,
        "precision": spec.export.precision,
        "compiled_code_ran": certified and verdict["c_source"] is not None,
        "prior": prior_kind(problem, spec.design),
        "equilibrium": rest and {"state": rest.state, "offset": rest.offset},
        "spectral_radius": rest and rest.spectral_radius,
        "notices": list(dict.fromkeys(notices)),
        "failure": failure,
        "jump": None,
        "solver": solver,
        "audit": audit,
        "seed": spec.seed,
        "hashes": hashes,
        "versions": {
            "kernelmpc": __version__,
            "python": platform.python_version(),
            **{package: version(package) for package in packages},
            "compiler": compiler.version(),
        },
    }
    record = plain(record)
    return record | {"claim": claim_in_words(model, record)} if certified else record
