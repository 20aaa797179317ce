"""The certificate's claim in words."""

from kernelmpc.plant.model import Model
from kernelmpc.spec.schema import DesignSpec

CAVEAT = (
    "The claim is statistical. It holds for the stated model, initial set and number of steps, "
    "and is no proof of stability."
)


def _ranges(section: dict) -> str:
    return ", ".join(f"{n} in [{v.range[0]:g}, {v.range[1]:g}]" for n, v in section.items())


def allowance_in_words(spec: DesignSpec) -> str:
    gap = spec.verify.cost_gap
    parts = [f"{gap.absolute:g}"] * bool(gap.absolute)
    parts += [f"{100 * gap.relative:g} % of the MPC's cost"] * bool(gap.relative)
    return " plus ".join(parts)


def claim_in_words(model: Model, spec: DesignSpec, *, compiled: bool) -> str:
    verify, hull = spec.verify, spec.verify.scope == "hull"
    sentences = [
        f"With confidence {verify.confidence:.12g}, a run of {verify.steps} steps from a start "
        f"uniform in the initial set fails with probability at most {verify.risk:g}.",
        "A run fails if it breaks a constraint, goes non-finite, or its cost "
        f"{'differs from' if hull else 'exceeds'} that of the MPC from the same start by more "
        f"than {allowance_in_words(spec)}.",
    ]
    if hull:
        sentences.append(
            "The boxes around the sampled runs lie within the state bounds. From a state that is "
            "uniform in their union and feasible for the MPC, the probability that a run breaks an "
            f"input limit, goes non-finite or misses that cost gap is also at most {verify.risk:g}."
        )
    if parameters := _ranges(model.spec.parameters):
        sentences.append(
            f"Parameters ({parameters}) are uniform and held during a run: "
            "the claim does not cover a value that changes."
        )
    if disturbances := _ranges(model.spec.disturbances):
        sentences.append(f"Disturbances ({disturbances}) are uniform and independent at each step.")
    if uncertain := _ranges(model.spec.uncertain):
        sentences.append(f"Uncertain constants ({uncertain}) are uniform and drawn once per run.")
    if disturbances or uncertain:
        sentences.append("The controller and the MPC meet the same draws.")
    sentences.append(
        f"The runs were those of the compiled C code, in {spec.export.precision}."
        if compiled
        else "There was no C compiler, so the compiled code was not what ran: the runs were those "
        "of the Python controller, in float64."
    )
    return " ".join([*sentences, CAVEAT])
