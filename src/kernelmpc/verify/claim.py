"""The certificate's claim in words, from its own figures."""

from collections.abc import Mapping
from typing import Any

from kernelmpc.base.rounding import down, inward, percent_down, percent_up, up
from kernelmpc.plant.model import Model
from kernelmpc.proof.outcome import PROVED, proof_in_words

CAVEAT = "The claim is statistical. It holds for the stated model and initial set, and is no proof."


def standing_in_words(c: Mapping[str, Any]) -> list[str]:
    """What is proved, and what is only statistical. A certificate of format 1 has no proof."""
    if not (proof := c.get("proof")):
        return [CAVEAT]
    if proof["status"] != PROVED:
        return [CAVEAT, proof_in_words(proof)]
    rest = "The cost gap and the time to settle are statistical. All holds for the stated model."
    return [proof_in_words(proof), rest]


def _ranges(ranges: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} in {inward(ends)}" for name, ends in ranges.items())


def _sizes(sizes: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {up(size, 3)}" for name, size in sizes.items())


def allowance_in_words(gap: Mapping[str, float]) -> str:
    parts = [up(gap["absolute"], 6)] * bool(gap["absolute"])
    parts += [f"{percent_up(gap['relative'], 6)} of the MPC's cost"] * bool(gap["relative"])
    return " plus ".join(parts)


def starts_in_words(c: Mapping[str, Any]) -> str:
    if c["starts"] == "all":
        return "the initial set"
    if c["feasible_share"] == 1:
        return "the feasible part of the initial set (all that was sampled)"
    return f"the feasible part of the initial set (about {percent_down(c['feasible_share'])} of it)"


def settling_in_words(c: Mapping[str, Any]) -> str:
    if not (settling := c["settling"]):
        return f"There is nothing to settle at, so the claim ends after {c['steps']} steps."
    text = (
        f"A run has settled if, from step {settling['steps'] - settling['hold']} to step "
        f"{settling['steps']}, each state stays this close to its target: "
        f"{_sizes(settling['radius'])}"
    )
    if settling["band"] != settling["radius"]:
        text += f"; and this close to some one value: {_sizes(settling['band'])}"
    return f"{text}."


def soft_in_words(bounds: list[dict[str, Any]]) -> list[str]:
    sentences = []
    for bound in bounds:
        text = f"{bound['bound']} is soft, and no part of the claim"
        if "excess" in bound:
            text += (
                f": runs left it by up to {up(bound['excess'])}, for up to {bound['steps']} steps"
            )
        sentences.append(f"{text}.")
    return sentences


def coverage_in_words(c: Mapping[str, Any]) -> list[str]:
    """What a certificate is about: the step, the starts, the constraints and the settling."""
    sentences = [
        f"The model's step is dt = {c['dt']!r}.",
        f"The initial set is {_ranges(c['initial_set'])}.",
        f"The constraints are {', '.join(c['constraints'])}."
        if c["constraints"]
        else "There are no constraints.",
        settling_in_words(c),
    ]
    return sentences + soft_in_words(c["soft_bounds"])


def _draws_in_words(model: Model, steps: int) -> list[str]:
    spec, sentences = model.spec, []
    moves = [
        f"{name} is drawn anew with probability {item.change!r}"
        if item.change
        else f"{name} drifts by a uniform amount of at most {down(item.rate, 6)}"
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
    if disturbances := _ranges({name: item.range for name, item in spec.disturbances.items()}):
        sentences.append(f"Disturbances ({disturbances}) are uniform and independent at each step.")
    if uncertain := _ranges({name: item.range for name, item in spec.uncertain.items()}):
        sentences.append(f"Uncertain constants ({uncertain}) are uniform and drawn once per run.")
    if model.sensor_names:
        noises = zip(model.sensor_names, model.sensor_noise.tolist(), strict=True)
        sentences.append(
            "Both controllers see the state through the same estimator, from sensors with uniform "
            f"errors ({', '.join(f'{name} ±{down(noise, 6)}' for name, noise in noises)})."
        )
    return sentences + ["The controller and the MPC meet the same draws."] * bool(model.unknowns)


def claim_in_words(model: Model, c: Mapping[str, Any]) -> str:
    hull, risk = c["scope"] == "hull", up(c["risk"], 6)
    length = c["settling"]["steps"] if c["settling"] else c["steps"]
    sentences = [
        f"With confidence {c['confidence']!r}, a run of {length} steps from a start uniform in "
        f"{starts_in_words(c)} fails with probability at most {risk}.",
        f"A run fails if it breaks a constraint, goes non-finite, "
        f"{'does not settle, ' * bool(c['settling'])}or its cost over {c['steps']} steps "
        f"{'differs from' if hull else 'exceeds'} that of the MPC from the same start by more "
        f"than {allowance_in_words(c['allowance'])}.",
    ]
    if c["starts"] == "feasible":
        sentences.append("A start is feasible if the MPC has a plan without slack from there.")
    if hull:
        sentences.append(
            "The boxes around the sampled runs lie within the state bounds. From a state that is "
            "uniform in their union and feasible for the MPC, the probability that a run of "
            f"{c['steps']} steps breaks a constraint on inputs alone, goes non-finite or misses "
            f"that cost gap is also at most {risk}."
        )
    sentences += [*coverage_in_words(c), *_draws_in_words(model, c["steps"])]
    sentences.append(
        f"The runs were those of the compiled C code, in {c['precision']}."
        if c["compiled_code_ran"]
        else "There was no C compiler, so the compiled code was not what ran: the runs were those "
        "of the Python controller, in float64."
    )
    return " ".join(sentences + standing_in_words(c))
