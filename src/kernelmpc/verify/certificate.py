"""certificate.json. docs/results.md describes the format."""

import platform
from importlib.metadata import version
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc import __version__
from kernelmpc.base.errors import KernelMpcError
from kernelmpc.controller.file import law_hash
from kernelmpc.controller.law import Law
from kernelmpc.mpc.problem import Problem
from kernelmpc.mpc.solver import COUNTS
from kernelmpc.native import compiler
from kernelmpc.spec.schema import DesignSpec
from kernelmpc.verify.claim import CAVEAT, claim_in_words
from kernelmpc.verify.notices import prior_kind, prior_notice
from kernelmpc.verify.verdict import PASSED, best_round

FORMAT_VERSION = 1
_ADVICE = {
    "constraint": "Raise that constraint's margin, so that the MPC stays further from it, or "
    "shrink the initial set near that start.",
    "cost_gap": "Widen verify.cost_gap, or shrink the initial set near that start.",
    "finite": "Give the states bounds where the model ends, or shrink the initial set.",
    "reference": "Check that the model is smooth there and that the MPC stabilises it; a longer "
    "mpc.horizon or more plant.substeps may help.",
    "audit": "The problem may have several minima there. Shrink the initial set, or make the model "
    "and the cost smooth.",
}


def _spectral_radius(problem: Problem, law: Law) -> float | None:
    """Of the closed loop linearised at the target, for a law that is pinned there."""
    if not law.pinned or problem.terminal.K is None:
        return None
    model, moving = problem.model, problem.model.moving.tolist()
    u = law.clip_expression(model.z, law.expression(model.z))
    after = ca.substitute(model.nominal_next, model.u, u)[moving]
    jacobian = ca.Function("loop", [model.z], [ca.jacobian(after, model.z[moving])])
    matrix = jacobian(problem.terminal.origin[0]).full()
    return float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else None


def _notices(
    problem: Problem, spec: DesignSpec, law: Law, certified: bool, radius: float | None
) -> list[str]:
    notices = [prior_notice(problem, spec.design)]
    if certified and not law.points:
        prior = {"lqr": "LQR", "linear": "linear fit", "none": "constant input"}
        clipped = "clipped " * spec.design.clip
        kind = prior[prior_kind(problem, spec.design)]
        notices.append(f"The {clipped}{kind} already passes, so the controller is exactly that.")
    if radius is not None and radius >= 1:
        notices.append(
            f"Warning: linearised at the target, the closed loop is not stable (spectral radius "
            f"{radius:.4g}). Raise verify.steps before you run it for longer."
        )
    return [notice for notice in notices if notice]


def _evidence(verdict: dict[str, Any]) -> dict[str, Any]:
    """The figures of the passed attempt, or else those of the design data."""
    claims, screening = verdict["claims"], verdict["screening"]
    if not claims:
        gap = {"max": screening["gap_max"], "mean": screening["gap_mean"]}
        return {"samples": 0, "input_range": screening["input_range"], "cost_gap": gap}
    ranges = np.array([claim["input_range"] for claim in claims])
    return {
        "samples": verdict["samples"],
        "input_range": np.c_[ranges[..., 0].min(0), ranges[..., 1].max(0)],
        "cost_gap": {
            "max": max(claim["cost_gap"]["max"] for claim in claims),
            "mean": sum(claim["cost_gap"]["mean"] for claim in claims) / len(claims),
        },
    }


def _failure(
    spec: DesignSpec, verdicts: list[dict[str, Any]], audit: dict[str, Any]
) -> dict[str, Any]:
    failure = verdicts[best_round(verdicts)]["failure"]
    if not audit["passed"]:
        failure = {"requirement": "audit", "excess": None, "start": None, "step": None}
        failure["text"] = audit["failure"]
    advice = _ADVICE[failure["requirement"]]
    if audit["passed"] and verdicts[-1]["points"] >= spec.design.max_points:
        advice = f"Raise design.max_points. Or: {advice[0].lower()}{advice[1:]}"
    return failure | {"reason": verdicts[-1]["reason"], "advice": advice}


def certificate(
    problem: Problem,
    spec: DesignSpec,
    law: Law,
    verdicts: list[dict[str, Any]],
    audit: dict[str, Any],
    design_counts: dict[str, int],
    hashes: dict[str, str],
) -> dict[str, Any]:
    """The certificate of `law`, which is that of the best round."""
    verdict, model = verdicts[best_round(verdicts)], problem.model
    if verdict["law"] != law_hash(law) or verdict["c_source"] not in (None, hashes["c_source"]):
        raise KernelMpcError(
            f"the fit of round {verdict['round']} is not the one that was verified. "
            "Delete that round's folder, and run again."
        )
    certified = verdict["status"] == PASSED and audit["passed"]
    compiled, radius = verdict["c_source"] is not None, _spectral_radius(problem, law)
    counts = [claim["solver"] for claim in verdict["claims"]] + [design_counts]
    claim = claim_in_words(model, spec, compiled=compiled)
    packages = ("casadi", "numpy", "scipy", "snakemake")
    return {
        "format_version": FORMAT_VERSION,
        "name": spec.name,
        "certified": certified,
        "claim": claim if certified else f"Nothing is certified. {CAVEAT.replace('The', 'A', 1)}",
        "points": law.points,
        "risk": spec.verify.risk,
        "confidence": spec.verify.confidence,
        "steps": spec.verify.steps,
        "scope": spec.verify.scope,
        "allowance": spec.verify.cost_gap.model_dump(),
        "attempts": verdicts[-1]["attempts"],
        "round": verdict["round"],
        "arguments": model.arguments,
        "inputs": model.inputs,
        **_evidence(verdict),
        "claims": verdict["claims"],
        "precision": spec.export.precision,
        "compiled_code_ran": compiled and certified,
        "prior": prior_kind(problem, spec.design),
        "spectral_radius": radius,
        "notices": _notices(problem, spec, law, certified, radius),
        "failure": None if certified else _failure(spec, verdicts, audit),
        "jump": None,
        "solver": {key: sum(part[key] for part in counts) for key in COUNTS},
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
