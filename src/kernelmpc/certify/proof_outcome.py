"""What a proof found, as a record and in words."""

from dataclasses import asdict, dataclass, field

import numpy as np

from kernelmpc.certify.certificate_file import ProofRecord
from kernelmpc.certify.proof_witness import Counterexample
from kernelmpc.core.arrays import Array
from kernelmpc.core.rounding import percent_down, up

PROVED, REFUTED, UNDECIDED, NOT_APPLICABLE = "proved", "refuted", "undecided", "not_applicable"


@dataclass(frozen=True)
class Proof:
    """docs/proof.md states the theorem. It holds on `pieces`, whatever the status.

    Attributes:
        share: of the initial set, with the uncertain constants as further axes.
        share_of_feasible: an estimate from `feasible_samples` starts, on a feasible region.
        final_error: for each output that has a target, the range around that in which it ends.
        solved_for: those outputs whose target the file leaves to be solved for.
        axes, pieces: the ranges that span the initial set, and (pieces, axes, 2) within them.
    """

    status: str
    reason: str | None
    share: float = 0.0
    share_of_feasible: float | None = None
    feasible_samples: int = 0
    final_error: dict[str, list[float]] | None = None
    solved_for: list[str] = field(default_factory=list)
    counterexamples: list[Counterexample] = field(default_factory=list)
    work: int = 0
    axes: dict[str, tuple[float, float]] = field(default_factory=dict)
    pieces: Array = field(default_factory=lambda: np.zeros((0, 0, 2)))

    def record(self) -> ProofRecord:
        """`proof` in certificate.json."""
        first = asdict(self.counterexamples[0]) if self.counterexamples else None
        counted = {"counterexample": first, "pieces": len(self.pieces)}
        return ProofRecord.model_validate(vars(self) | counted)


def _promise(proof: ProofRecord) -> str:
    """What every run from the proved pieces does."""
    bounds: dict[str, list[str]] = {"the target": [], "the steady state that was solved for": []}
    for name, (low, high) in (proof.final_error or {}).items():
        kind = list(bounds)[name in proof.solved_for]
        bounds[kind].append(f"{name} {up(max(-low, high), 2)}")
    ends = [f"this close to {kind}: {', '.join(sizes)}" for kind, sizes in bounds.items() if sizes]
    kept = "keeps all constraints for ever"
    return f"{kept}, and ends up {', and '.join(ends)}" if ends else kept


def proof_in_words(proof: ProofRecord) -> str:
    """A record in words. They begin with "Proved" only if every start is."""
    promise = _promise(proof)
    if proof.status == PROVED:
        return f"Proved: every run of the discrete model from the initial set {promise}."

    opening = {REFUTED: "Refuted", UNDECIDED: "Undecided", NOT_APPLICABLE: "No proof"}
    sentences = [f"{opening[proof.status]}: {proof.reason}."]
    if proof.share:
        sentences.append(
            f"The proof holds on {percent_down(proof.share)} of the initial set: every run of "
            f"the discrete model from there {promise}."
        )
    if proof.share and proof.share_of_feasible is not None:
        sentences.append(
            f"That part holds {percent_down(proof.share_of_feasible)} of "
            f"{proof.feasible_samples} random feasible starts."
        )
    return " ".join(sentences)
