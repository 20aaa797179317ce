"""The certificate's claim in words. Each number is rounded so as to weaken the claim."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from kernelmpc.certify.certificate_file import BrokenLimit, Certificate, Settled
from kernelmpc.core.rounding import down, inward, percent_down, percent_up, up
from kernelmpc.model.schema import load_name
from kernelmpc.simulation.records import Allowance

# The summary is printed by a process that has no other use for the solvers.
if TYPE_CHECKING:
    from kernelmpc.model.model import Model
    from kernelmpc.model.problem import Problem

CAVEAT = "The claim is statistical. It holds for the stated model and initial set, and is no proof."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def _ranges(ranges: Iterable[tuple[str, tuple[float, float]]]) -> str:
    return ", ".join(f"{name} in {inward(ends)}" for name, ends in ranges)


def allowance_in_words(allowance: Allowance) -> str:
    parts = [up(allowance.absolute, 6)] if allowance.absolute else []
    if allowance.relative:
        parts.append(f"{percent_up(allowance.relative, 6)} of the MPC's cost")
    return " plus ".join(parts)


def starts_in_words(c: Certificate) -> str:
    if c.starts == "all":
        return "the initial set"
    if c.feasible_share == 1:
        return "the feasible part of the initial set (all that was sampled)"
    return f"the feasible part of the initial set (about {percent_down(c.feasible_share)} of it)"


def _size_in_words(broken: BrokenLimit) -> str:
    if broken.excess is None:
        return "without bound"
    size = f"by {up(broken.excess, 3)} {broken.unit}".rstrip()
    if broken.span:
        size += f" ({percent_up(broken.excess / broken.span, 2)} of the allowed range)"
    return size


def between_in_words(c: Certificate) -> list[str]:
    """The limits that break between the samples."""
    return [
        f"Between the samples, the limit {label} is known to break: in the worst run seen, "
        f"{_size_in_words(broken)}."
        for label, broken in (c.between.broken.items() if c.between else ())
    ]


def breaches_in_words(c: Certificate) -> list[str]:
    """All that is known to break at the samples. Formats 1 and 2 name no limit."""
    sentences = [
        f"The limit {label} is known to break: in the worst run seen, {_size_in_words(broken)}."
        for label, broken in c.broken_limits.items()
    ]
    refuted = c.proof and c.proof.counterexample
    unsafe = any(test.failures for test in (c.safety, c.long_safety) if test)
    unsafe |= any(each.law.unsafe for each in c.beside_mpc.values())
    if not sentences and (c.unsafe_failures or refuted or unsafe):
        sentences.append("Some runs are known to break a limit or to diverge.")
    return sentences


def _settled_output(c: Certificate, settling: Settled, name: str) -> str:
    radius, goal = settling.radius[name], "its target"
    if name in settling.centre:
        centre = f"{settling.centre[name]:.6g}"
        radius += abs(float(centre) - settling.centre[name])
        goal = f"{centre} (where the MPC rests)"
    elif c.tracking[name].reference == "steady_state":
        radius, goal = radius + c.tracking[name].accuracy, "its steady state"
    text = f"{name} within {up(radius, 3)} of {goal}"
    if settling.band[name] < settling.radius[name]:
        text += f" and within {up(settling.band[name], 3)} of some one value"
    return text


def _settling_in_words(c: Certificate) -> list[str]:
    if not (settling := c.settling):
        return [f"No run is asked to settle, so the claim ends after {c.length} steps."]
    outputs = ", ".join(_settled_output(c, settling, name) for name in settling.radius)
    first, last = settling.steps - settling.hold + 1, settling.steps
    sentences = [f"A run has settled if, from step {first} to step {last}, it keeps {outputs}."]
    sentences += [
        f"It need not stay there: in longer runs, {name} has ended {up(error, 2)} off."
        for name, error in c.leaving.items()
    ]
    if free := [name for name in c.tracking if name not in settling.radius]:
        sentences.append(f"The MPC does not settle {', '.join(free)}, so no run is asked to.")
    return sentences


def soft_in_words(c: Certificate) -> list[str]:
    sentences = []
    for bound in c.soft_bounds:
        text = f"{bound.bound} is soft, and no part of the claim"
        if bound.excess and bound.steps:
            text += (
                f": the runs that passed left it by up to {up(bound.excess)}, "
                f"for up to {counted(bound.steps, 'step')}"
            )
        sentences.append(f"{text}.")
    return sentences


def _rules_in_words(rules: dict[str, str]) -> list[str]:
    """Entries with the same rule, such as an input's past values, are named together."""
    parts = []
    for rule in dict.fromkeys(rules.values()):
        names = [name for name in rules if rules[name] == rule]
        parts.append("the plant at rest" if rule == "at rest" else " = ".join([*names, rule]))
    return parts


def dead_times_in_words(c: Certificate) -> list[str]:
    waits = ", ".join(f"{name} {counted(steps, 'step')}" for name, steps in c.dead_times.items())
    if c.format_version < 4 or not waits:
        return [f"An output's steps are counted from the end of its dead time: {waits}."] * bool(
            waits
        )
    return [f"An output's error costs nothing during its dead time: {waits}."]


def _samples_in_words(c: Certificate) -> list[str]:
    if not c.continuous:
        return []
    sentences = ["The claim is about the samples."]
    if c.between and not c.between.broken:
        sentences.append(
            f"At {c.between.instants} instants between each two, {counted(c.between.runs, 'run')} "
            "kept the limits too."
        )
    return sentences


def _switching_in_words(c: Certificate) -> list[str]:
    if not c.switched:
        return []
    return [f"The MPC's inputs are switched by the same rule ({', '.join(c.switched)})."]


def coverage_in_words(c: Certificate) -> dict[str, list[str]]:
    """What a certificate is about, by topic."""
    parts = filter(None, [_ranges(c.initial_set.items()), *_rules_in_words(c.initial_rules)])
    starts = [f"The initial set is {'; '.join(parts)}."]
    if c.starts == "feasible":
        starts.append(
            "A start is feasible if the MPC finds a plan from it that keeps the limits"
            f"{' by their margins' if c.margins else ''}, and its own nominal run then keeps the "
            "limits."
        )
    for plant in c.hard_plants:
        values = ", ".join(f"{name} = {value:.6g}" for name, value in plant.items())
        starts.append(
            f"So must its run with {values}, at a cost that is at most about half as much again."
        )
    if c.starts == "feasible" and c.margins:
        starts.append("So a start within a margin may be left out, though it keeps the limits.")
    limits = f"The constraints are {', '.join(c.constraints)}."
    return {
        "step": [
            f"The model's step is dt = {c.dt!r}.",
            *_samples_in_words(c),
            *dead_times_in_words(c),
        ],
        "starts": starts,
        "limits": [limits if c.constraints else "There are no constraints.", *soft_in_words(c)],
        "settling": _settling_in_words(c),
    }


def _draws_in_words(model: "Model", c: Certificate) -> list[str]:
    spec, steps, sentences = model.spec, c.steps + model.lead, []
    moves = [
        f"{name} is drawn anew with probability {item.change!r}"
        if item.change
        else f"{name} moves by at most {down(item.rate, 6)} (in half of the runs as a random walk, "
        "and in the others along ramps)"
        for name, item in spec.parameters.items()
        if item.change or item.rate
    ]
    if moves:
        sentences.append(f"At each of the first {steps} steps, {' and '.join(moves)}.")
    if held := [name for name, item in spec.parameters.items() if not (item.change or item.rate)]:
        sentences.append(
            f"Parameters ({', '.join(held)}) are held during a run: "
            "the claim does not cover a value that changes."
        )
    if disturbances := _ranges((name, item.range) for name, item in spec.disturbances.items()):
        sentences.append(f"Disturbances ({disturbances}) are uniform and independent at each step.")
    loaded = {load_name(name) for name in spec.loads}
    if uncertain := _ranges(item for item in c.uncertain.items() if item[0] not in loaded):
        sentences.append(f"Uncertain constants ({uncertain}) are uniform and drawn once per run.")
    if loads := _ranges((f"on {name}", ends) for name, ends in spec.loads.items()):
        sentences.append(
            f"Loads ({loads}) add to the inputs, and are unknown and constant in a run."
        )
    if model.has_estimator:
        noises = zip(model.sensor_names, model.sensor_noise.tolist(), strict=True)
        sentences.append(
            "Both controllers see the state through the same estimator, from sensors with uniform "
            f"errors ({', '.join(f'{name} ±{down(noise, 6)}' for name, noise in noises)})."
        )
    if model.unknowns:
        sentences.append("The controller and the MPC meet the same draws.")
    return sentences


def _risks_in_words(model: "Model", c: Certificate) -> list[str]:
    """The statistical claims themselves."""
    hull, risk = c.scope == "hull", up(c.risk, 6)
    terminal_cost = ", with mpc.terminal_cost," if model.spec.mpc.terminal_cost else ""
    verb = "differs from" if hull else "exceeds"
    sentences = [
        f"With confidence {c.confidence!r}, a run of {c.length} steps from a start uniform in "
        f"{starts_in_words(c)} fails with probability at most {risk}.",
        f"A run fails if it breaks a constraint or diverges, or if its cost over "
        f"{c.steps + model.lead} steps{terminal_cost} {verb} that of the MPC from the same start "
        f"by more than {allowance_in_words(c.allowance)}.",
    ]
    unlike = ", if it lags far behind the MPC's run, or if it does not settle" * bool(c.settling)
    sentences.append(f"It also fails if its inputs are far busier than the MPC's{unlike}.")
    sentences.append(
        "Where the MPC's own run breaks a constraint or has no solution, cost and lag are not "
        f"compared. That was so in {c.uncompared:,} of the {counted(c.samples, 'sample')}."
    )
    sentences += [
        f"Within the same confidence, a run of {test.steps} steps breaks a constraint or "
        f"diverges with probability at most {up(test.risk, 2)}."
        for test in (c.safety, c.long_safety)
        if test
    ]
    if c.moving:
        sentences.append(f"Even then, some runs have not come to rest in {', '.join(c.moving)}.")
    if c.scenarios:
        sentences.append(
            f"The scenarios ({', '.join(c.scenarios)}) keep the constraints and, where the MPC's "
            "run does too, the cost gap."
        )
    if hull:
        sentences.append(
            f"The boxes around {counted(c.samples, 'sampled run')} lie within the states' hard "
            "bounds. From a state that is uniform in their union and feasible for the MPC, the "
            f"probability that a run of {c.steps} steps breaks a constraint on inputs alone, goes "
            f"non-finite or misses that cost gap is also at most {risk}."
        )
    return sentences


def _standing_in_words(c: Certificate, proof: str) -> list[str]:
    """What ran, what is proved, and what is only statistical."""
    ran = f"The runs were those of the compiled C code, in {c.precision}."
    if not c.compiled_code_ran:
        ran = "The runs were those of the Python controller, in float64, and not of the C code."
    if not c.proof or c.proof.status != "proved":
        return [ran, CAVEAT, proof]
    rest = "The cost gap and the time to settle are statistical. All holds for the stated model."
    return [ran, proof, rest]


def claim_in_words(problem: "Problem", c: Certificate, proof: str) -> str:
    """The `claim` of a certified controller, which its C header repeats. `proof` is in words."""
    inputs = problem.model.spec.inputs.values()
    sentences = between_in_words(c) + _risks_in_words(problem.model, c) + breaches_in_words(c)
    sentences += [sentence for topic in coverage_in_words(c).values() for sentence in topic]
    if problem.terminal.nearest:
        sentences.append(
            "Where a set-point cannot be reached, the target is the nearest steady state that can."
        )
    if any(item.initial and item.initial[0] < item.initial[1] for item in inputs):
        sentences.append(
            "The controller is told the input that was held before step 0: with the step "
            "function, call NAME_applied after the reset."
        )
    sentences += _switching_in_words(c) + _draws_in_words(problem.model, c)
    return " ".join(sentences + _standing_in_words(c, proof))
