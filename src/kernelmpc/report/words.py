"""A problem and a certificate in plain words, for the terminal and the report."""

from typing import Any

import numpy as np

from kernelmpc.base.rounding import outward, percent_up, up
from kernelmpc.checks.problem import Checked
from kernelmpc.mpc.problem import Problem
from kernelmpc.plant.model import Model
from kernelmpc.proof.outcome import PROVED, REFUTED
from kernelmpc.spec.schema import DesignSpec
from kernelmpc.verify.binomial import attempt_samples
from kernelmpc.verify.claim import (
    allowance_in_words,
    soft_in_words,
    standing_in_words,
    starts_in_words,
)
from kernelmpc.verify.judge import allowed_gap
from kernelmpc.verify.notices import prior_notice


def _interval(ends: Any) -> str:
    return "[{:.6g}, {:.6g}]".format(*(np.nan if end is None else end for end in ends))


def _matrix(name: str, rows: Any) -> list[str]:
    return [f"{name} ="] + ["  " + " ".join(f"{v + 0:11.6g}" for v in row) for row in rows]


def _plant(model: Model) -> list[str]:
    plant = model.spec.plant
    stepping = (
        f"{plant.integrator} in {plant.substeps} substep(s)" if model.continuous else "discrete"
    )
    lines = [f"Plant: step {plant.dt:g}, {stepping}"]
    lines += [f"  d{name}/dt = {text}" for name, text in (plant.ode or {}).items()]
    lines += [f"  next {name} = {text}" for name, text in (plant.next or {}).items()]
    lines += [f"  from {plant.python.rpartition('/')[2]}"] if plant.python else []
    lines += [f"  {name} = {text}" for name, text in plant.definitions.items()]
    lines += [f"  {name} from {text}" for name, text in plant.algebraic.items()]
    for name, rows in (("A", plant.A), ("B", plant.B)):
        lines += [f"  {name} = {'; '.join(map(', '.join, rows))}"] if rows else []
    return lines + [
        f"  {name} = {', '.join(f'{entry:.9g}' for entry in np.atleast_1d(value))}"
        for name, value in plant.constants.items()
    ]


def _variables(problem: Problem, units: dict[str, str]) -> list[str]:
    model, terminal, lines = problem.model, problem.terminal, []
    spec = model.spec
    targets = dict(
        zip(model.arguments + model.inputs, [*terminal.origin[0], *terminal.offset[0]], strict=True)
    )
    for title in ("states", "inputs", "parameters", "disturbances", "uncertain"):
        lines += [f"{title.capitalize()}:"] * bool(getattr(spec, title))
        for name, item in getattr(spec, title).items():
            keys = ("initial", "range", "bounds", "rate")
            facts = [
                f"{key} {_interval(ends)}"
                for key in keys
                if isinstance(ends := getattr(item, key, None), tuple)
            ]
            if title in ("states", "inputs"):
                facts += [f"margin {item.tightening:g}", f"target {targets[name] + 0:.6g}"]
                weighted = not (
                    spec.mpc.stage_cost or (spec.mpc.Q if title == "states" else spec.mpc.R)
                )
                facts += [f"weight {item.weight:g}"] * weighted
            for key in ("rate_weight", "periodic", "soft", "change", "rate", "preview"):
                value = getattr(item, key, None)
                if isinstance(value, int | float) and value != int(key == "preview"):
                    facts.append(f"{key.replace('_', ' ')} {value:g}")
            facts += ["estimated"] * getattr(item, "estimate", False)
            lines.append(
                f"  {name}{f' [{units[name]}]' if units.get(name) else ''}: {', '.join(facts)}"
            )
    lines += [f"Sensor {n}: {s.expr}, noise {s.noise:g}" for n, s in spec.sensors.items()]
    return lines + [f"Constraint: {c.expr}, margin {c.margin:g}" for c in spec.constraints]


def problem_in_words(problem: Problem, spec: DesignSpec, units: dict[str, str]) -> str:
    model, terminal, verify = problem.model, problem.terminal, spec.verify
    mpc, gap = model.spec.mpc, allowed_gap(problem, verify, spec.export.precision)
    lines = [f"Problem {spec.name}", *_plant(model), *_variables(problem, units)]
    lines.append(f"Controller's argument: {', '.join(model.arguments)}")
    lines.append(f"MPC: horizon {mpc.horizon}" + ", no terminal set" * (terminal.alpha is None))
    lines += [
        f"  {key} = {getattr(mpc, key)}"
        for key in ("Q", "R", "stage_cost", "terminal_cost")
        if getattr(mpc, key)
    ]
    if model.spec.parameters:
        lines.append("The targets, K and P follow the parameters, and are shown in mid-range.")
    if terminal.K is not None and terminal.P is not None:
        lines += _matrix("K", terminal.K[0]) + _matrix("P", terminal.P[0])
    if terminal.alpha is not None:
        lines.append(f"alpha = {terminal.alpha:.6g}")
    lines.append(
        f"Design: {spec.design.recipe} recipe, {spec.design.kernel} kernel, "
        f"{spec.export.precision}, seed {spec.seed}"
    )
    lines.append(
        f"Verify: {verify.steps} steps, {verify.starts} starts, scope {verify.scope}, "
        f"risk {verify.risk:g}, confidence "
        f"{verify.confidence!r}, cost gap {allowance_in_words(gap.model_dump())}, "
        f"{attempt_samples(verify, model.nz, 1)} samples for each claim"
    )
    return "\n".join(lines)


def notices(checked: Checked) -> list[str]:
    """What a user should know before a run."""
    prior = prior_notice(checked.problem, checked.spec.design)
    return checked.file.notices + [prior] * bool(prior)


def _headline(c: dict[str, Any], points: str) -> str:
    starts = f" from {starts_in_words(c)}" if c.get("starts") == "feasible" else ""
    ends = f" The claim ends after {c['steps']} steps." * (not c.get("settling"))
    ends += {
        PROVED: " It is proved to keep its constraints from every start, for all time.",
        REFUTED: " The proof found a start that fails.",
    }.get(c.get("proof", {}).get("status"), "")
    return (
        f"Certified: a controller of {points} fails in at most {percent_up(c['risk'])} of "
        f"runs{starts}, with confidence {c['confidence']!r}.{ends}"
    )


def _evidence(c: dict[str, Any]) -> list[str]:
    if failures := c.get("failures"):
        text = (
            f"{failures} of {c['samples']} fresh samples failed, where the test allows "
            f"{c['allowed_failures']}; {c['unsafe_failures'] or 'none'} of them broke a "
            "constraint. In the others, the"
        )
    else:
        text = f"No run failed among {c['samples']} fresh samples for each claim. The"
    ranges = zip(c["inputs"], c["input_range"], strict=True)
    text += f" cost gap was at most {up(c['cost_gap']['max'])} (mean {c['cost_gap']['mean']:.4g}), "
    lines = [text + f"with {', '.join(f'{name} in {outward(ends)}' for name, ends in ranges)}."]
    if settling := c.get("settling"):
        errors = ", ".join(f"{name} {up(e, 2)}" for name, e in settling["error"].items())
        lines.append(
            f"They kept the constraints for {settling['steps']} steps, and settled this close to "
            f"the target: {errors}."
        )
    return lines + soft_in_words(c.get("soft_bounds", []))


def verdict_in_words(certificate: dict[str, Any]) -> list[str]:
    """A headline, then the details. The certificate may be of any format."""
    c, notices = certificate, list(certificate["notices"])
    points = f"{c['points']} point{'s' * (c['points'] != 1)}"
    if failure := c["failure"]:
        lines = [
            f"Not certified: {failure['reason']}.",
            f"With the best controller ({points}), {failure['text']}.",
            failure["advice"],
        ]
        return lines + ([c["jump"]["text"]] if c["jump"] else []) + notices
    if c["format_version"] == 1 and not c["compiled_code_ran"]:
        notices.append("There was no C compiler, so the compiled code was not what ran.")
    return [_headline(c, points), *_evidence(c), *notices, *standing_in_words(c)]
