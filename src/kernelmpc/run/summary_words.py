"""The lines of the verdict, in the user's units and in per cent.

Each number is rounded so as to weaken what is claimed. A line that has nothing to say is empty.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from kernelmpc.certify.certificate_file import BrokenLimit, Certificate, Refusal
from kernelmpc.certify.claim import (
    breaches_in_words,
    counted,
    dead_times_in_words,
)
from kernelmpc.certify.comparison_file import Stress
from kernelmpc.core.rounding import down, inward, percent_down, percent_up, up
from kernelmpc.model.schema import SECONDS
from kernelmpc.run.report_tables import Speed

# A line names so many things, and counts the rest.
_NAMED = 3
# An allowance that the law earned, and that is above this share of the cost, leads the verdict.
_WIDE_GAP = 0.1
# Costs that differ by less than this share are the same to a reader.
_SAME = 5e-4
# A spectral radius that round-off cannot explain.
_UNSTABLE = 1 + 1e-6
_SHORT_TIMES = {1: "s", 1e-3: "ms", 1e-6: "µs"}


def listed(parts: Sequence[str], most: int = _NAMED) -> str:
    if len(parts) > most + 1:
        parts = [*parts[:most], f"{len(parts) - most} more"]
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def size(value: float | None, unit: str = "", digits: int = 2) -> str:
    return "without bound" if value is None else f"{up(value, digits)} {unit}".rstrip()


def duration(c: Certificate, steps: int, rounded: Callable[[float], str] = down) -> str:
    """The first format does not know how long a step is."""
    if c.dt is None:
        return counted(steps, "step")
    return f"{rounded(round(steps * c.dt, 12))} {c.units.get('', 's')}"


def seconds(time: float) -> str:
    unit, name = next((u for u in _SHORT_TIMES.items() if time >= u[0]), (1e-9, "ns"))
    return f"{float(f'{time / unit:.2g}'):g} {name}"


def _sentences(*parts: str) -> str:
    return " ".join(filter(None, parts))


# The first line


def _broken(limits: dict[str, BrokenLimit]) -> str:
    parts = []
    for label, run in limits.items():
        lost = run.excess is None or (run.span and run.excess > run.span)
        by = "by far" if lost else f"by {size(run.excess, run.unit, 3)} or more"
        parts.append(f"{label} ({by})")
    return listed(parts, 2)


def _allowance(c: Certificate) -> tuple[float, str]:
    """As a share of the MPC's mean cost, and in words."""
    relative, absolute = c.allowance.relative, c.allowance.absolute
    share = absolute / abs(c.mpc_cost) if c.mpc_cost else 0
    floor = f"{percent_up(share, 2)} of the mean cost" if c.mpc_cost else up(absolute, 3)
    more = "" if c.scope == "hull" else " more"
    if not relative:
        return share, floor + more
    return relative + share, percent_up(relative, 3) + more + f", plus {floor}" * bool(absolute)


def flaws(c: Certificate) -> list[str]:
    """What a user of a certified controller must know before all else."""
    found = []
    if c.between and c.between.broken:
        found.append(f"between the samples it breaks {_broken(c.between.broken)}")
    if c.broken_limits:
        found.append(f"some runs break {_broken(c.broken_limits)}")
    elif breaches_in_words(c):
        found.append("some runs break a limit or diverge")
    if c.equilibrium and (c.spectral_radius or 0) > _UNSTABLE:
        found.append("the loop is unstable at its target, so it may cycle there or drift off")
    if c.leaving:
        found.append(f"{listed(list(c.leaving))} may settle and then drift off target")
    if _is_dear(c):
        found.append(
            f"a typical run may cost {percent_up(_allowance(c)[0], 2)} more than the MPC's"
        )
    if c.processor and not c.processor.fits:
        found.append(f"it does not fit the {c.processor.name}")
    if not c.compiled_code_ran:
        found.append("the C code was never run, since there was no compiler")
    return found


def _is_dear(c: Certificate) -> bool:
    """Whether the file asks for no gap, and the law needs a wide one."""
    seen = (c.cost_gap.max or 0) > _WIDE_GAP * abs(c.mpc_cost or 0)
    return bool(c.cost_aim and (seen or c.allowance != c.cost_aim) and _allowance(c)[0] > _WIDE_GAP)


def approval(c: Certificate, flaws: list[str]) -> str:
    if flaws:
        return f"Certified, but {', and '.join(flaws)}."
    points = counted(c.points, "kernel point") + " (linear feedback is enough)" * (not c.points)
    return f"Certified: a controller of {points}, ready for the plant as your file has it."


def refusal(failure: Refusal) -> str:
    cause = (failure.cause or failure.text).rstrip(".")
    return f"Not certified: {cause[0].lower() + cause[1:] if cause.startswith('The ') else cause}."


def worst_run(c: Certificate, failure: Refusal) -> str:
    """Without a likelier cause, the first line has told of that run."""
    run = re.sub("^the run ", "It ", failure.text) if failure.cause else ""
    return _sentences(run and f"{run}.", c.jump.text if c.jump else "")


def design(c: Certificate, failure: Refusal) -> str:
    stopped = f" It stopped since {failure.reason}." * (failure.reason != failure.text)
    return f"Its best controller has {counted(c.points, 'point')}, and is not exported.{stopped}"


# What is claimed


def limits(c: Certificate) -> str:
    tests = [test for test in (c.safety, c.long_safety) if test]
    runs = counted(sum(test.samples for test in tests) or c.samples, "random run")
    unsafe = sum(test.failures for test in tests) if tests else c.unsafe_failures
    if unsafe:
        seen = f"{unsafe:,} of {runs} broke one or diverged."
    elif breaches_in_words(c):
        seen = f"None of {runs} broke one at a sample, but another run did."
    else:
        between = ", and in spot checks between" * bool(c.between and not c.between.broken)
        seen = f"Kept at every sampling instant of {runs}{between}."
    bounds = [(test.risk, test.steps) for test in tests] or [(c.risk, c.length)]
    risks = listed([f"{percent_up(risk, 2)} in a run of {duration(c, n)}" for risk, n in bounds])
    claim = f"The risk of a break is at most {risks}."
    if c.proof and c.proof.status == "proved":
        claim += " At those instants they are also proved to hold for ever."
    elif c.moving:
        claim += f" By then {listed(c.moving)} had not come to rest, so a later break is possible."
    soft = [f"{left.bound} by up to {size(left.excess)}" for left in c.soft_bounds if left.excess]
    return _sentences(seen, claim, f"Runs pass the soft bound {listed(soft)}." if soft else "")


def settling(c: Certificate) -> str:
    if not (rest := c.settling):
        return f"Not tested: nothing is claimed of the outputs after {duration(c, c.length)}."
    parts = []
    for name, radius in rest.radius.items():
        unit, centre = c.units.get(name, ""), f"{rest.centre.get(name, 0):.4g}"
        radius += c.tracking[name].accuracy if name in c.tracking else 0
        radius += abs(float(centre) - rest.centre.get(name, 0))
        goal = f" of {centre}" if name in rest.centre else ""
        parts.append(f"{name} within {size(radius, unit)}{goal}")
    first, last = duration(c, rest.steps - rest.hold + 1, up), duration(c, rest.steps)
    text = f"On target from {first} to {last}: {listed(parts)}."
    later = [f"{name} {size(error, c.units.get(name, ''))}" for name, error in c.leaving.items()]
    if later and c.long_safety:
        text += f" But at {duration(c, c.long_safety.steps)} some runs have {listed(later)} off."
    return _sentences(text, *(dead_times_in_words(c) if c.format_version < 4 else ()))


def _beside(share: float) -> str:
    """Of a cost that is above the MPC's by this share."""
    if abs(share) < _SAME:
        return "the same"
    return f"{percent_up(share, 2)} more" if share > 0 else f"{percent_down(-share, 2)} less"


def _mean_cost(c: Certificate) -> str:
    if "nominal" in c.beside_mpc:
        costs = [(each.law.cost, each.mpc.cost) for each in c.beside_mpc.values()]
        means = [_beside((law - mpc) / abs(mpc)) for law, mpc in costs if law is not None and mpc]
        if len(set(means)) < 2:
            return means[0] if len(means) == 2 else ""
        safe = " where both keep the limits," * bool(c.beside_mpc["drawn"].mpc.unsafe)
        return f"{means[0]} on the drawn plants{safe} and {means[1]} on the nominal one"
    if c.cost_gap.mean is None or not c.mpc_cost:
        return ""
    share = c.cost_gap.mean / abs(c.mpc_cost)
    return f"within {percent_up(share, 2)}" if c.scope == "hull" else _beside(share)


def cost(c: Certificate) -> str:
    rival = "the MPC, switched by the same rule" if c.switched else "the MPC"
    most = f"{'within' if c.scope == 'hull' else 'at most'} {_allowance(c)[1]}"
    mean, missed = _mean_cost(c), "that bound or the settling" if c.settling else "that bound"
    return (
        f"Against {rival}: {f'on average {mean}; ' * bool(mean)}in a single run {most}. "
        f"At most {percent_up(c.risk)} of runs of {duration(c, c.length)} miss {missed}."
    )


def coverage(c: Certificate) -> str:
    starts = "Random starts in the initial set"
    if c.starts == "feasible":
        kept = "keep the limits by their margins" if c.margins else "keep the limits"
        kept += ", and copes with the ends of the ranges" if c.hard_plants else ""
        starts = (
            f"Random starts in the {percent_down(c.feasible_share, 2)} of the initial set from "
            f"which the MPC can {kept}"
        )
    ranges = c.uncertain | {n: ends for n, ends in c.initial_set.items() if n.endswith("_load")}
    drawn = [f"{name} in {inward(ends)}" for name, ends in ranges.items() if ends[0] < ends[1]]
    drawn += ["your disturbances"] * bool(c.disturbances) + ["sensor noise"] * bool(c.noise)
    # Earlier formats tell of what was drawn only in the claim.
    exact = (
        "on exactly the model in your file"
        if c.format_version > 3
        else "on the plants that the claim names"
    )
    plants = f"with {listed(drawn, 4)}" if drawn and c.format_version > 3 else exact
    passed = f"Passed in your {counted(len(c.scenarios), 'scenario')}." if c.scenarios else ""
    confidence = f"Confidence: {percent_down(c.confidence, 15)}."
    return _sentences(f"{starts}, {plants}.", passed, confidence)


# What was measured besides


def beside_mpc(c: Certificate) -> str:
    """Only where it adds to the line on cost: the plant is uncertain, or the MPC itself fails."""
    drawn, rough = c.beside_mpc.get("drawn"), "nominal" in c.beside_mpc
    if not drawn or not (rough or drawn.mpc.unsafe or drawn.mpc.unsettled):
        return ""
    law, mpc, runs = drawn.law, drawn.mpc, counted(drawn.runs, "run") + " on drawn plants" * rough
    if not any(who.unsafe or who.unsettled for who in (law, mpc)):
        return f"Neither the MPC nor this controller fails in {runs}."
    return (
        f"Of {runs}, {law.unsafe} break a limit or diverge (MPC: {mpc.unsafe}), and "
        f"{law.unsettled} others do not settle (MPC: {mpc.unsettled})."
    )


def switching(c: Certificate) -> str:
    unit = c.units.get("", "s")
    per, factor = ("an hour", 3600 / SECONDS[unit]) if unit in SECONDS else (f"in one {unit}", 1)
    parts = [
        f"{name} switches {factor * rate:,.1f} times {per}" for name, rate in c.switches.items()
    ]
    errors = c.settling.error.items() if c.settling else ()
    ripple = [f"{name} ripples by up to ±{size(e, c.units.get(name, ''))}" for name, e in errors]
    return f"At rest, {listed(parts + ripple[:_NAMED], 6)}." if parts else ""


def processor(c: Certificate, speed: Speed | None) -> str:
    if c.processor:
        return c.processor.sentence
    timed = ""
    if speed:
        timed = f"A call takes {seconds(speed.law)} on this computer (MPC: {seconds(speed.mpc)})."
    return _sentences(timed, "To check a chip, set export.processor and export.clock.")


def fault_in_words(c: Certificate, stress: Stress) -> str:
    """What a fault does to the law's runs, and to the MPC's."""
    both = stress.law, stress.mpc
    if stress.law.bad_share or not stress.unsettled:
        law, mpc = (f"{100 * who.bad_share:.0f} %" for who in both)
        return f"With {stress.fault}, {law} of runs break a limit or diverge (MPC: {mpc})."
    name = stress.unsettled[0]
    law, mpc = (size(who.offset[name], c.units.get(name, "")) for who in both)
    return f"With {stress.fault}, {name} ends {law} off target (MPC: {mpc})."


def stress(c: Certificate) -> str:
    tried = f"{counted(len(c.stress), 'fault')} beyond your file"
    if not (spoiling := [fault for fault in c.stress.values() if fault.advice]):
        return f"Withstands all {tried} that were tried, such as more delay." * bool(c.stress)
    worst = max(spoiling, key=lambda fault: (fault.law.bad_share, fault.law.unsettled_share or 0))
    opening = f"Fragile under {len(spoiling)} of {tried}."
    return _sentences(opening, fault_in_words(c, worst), worst.advice or "")


def next_step(c: Certificate, report: Path | None) -> str:
    broken = [*(c.between.broken.values() if c.between else ()), *c.broken_limits.values()]
    if c.failure:
        step = c.failure.advice
    elif broken:
        step = broken[0].advice
    elif _is_dear(c):
        step = "If that is too dear, set verify.cost_gap to require a narrower gap."
    else:
        step = "Run the self-test in export/ on your processor."
    count = sum(notice.startswith("Warning") for notice in c.notices)
    warnings = f" and its {counted(count, 'warning')}" if count else ""
    return _sentences(step, f"Read {report}{warnings}." if report else "")
