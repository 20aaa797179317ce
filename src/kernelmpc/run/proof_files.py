"""proof.parquet: the pieces of the initial set on which a proof holds."""

from pathlib import Path

from kernelmpc.certify.certificate_file import ProofRecord
from kernelmpc.certify.proof_outcome import Proof
from kernelmpc.core.arrays import Array
from kernelmpc.core.tables import read_table, write_table


def write_pieces(path: Path, proof: Proof) -> None:
    """A row for each proved piece, and a column [low, high] for each axis of the initial set."""
    pieces = proof.pieces.reshape(len(proof.pieces), len(proof.axes), 2).swapaxes(1, 2)
    record = proof.record().model_dump()
    write_table(path, {"pieces": (list(proof.axes), pieces)}, proof.axes, proof=record)


def read_pieces(path: Path) -> tuple[Array, ProofRecord]:
    """The pieces (count, axes, 2), and the proof's record."""
    groups, notes = read_table(path)
    return groups["pieces"].swapaxes(1, 2).astype(float), ProofRecord.model_validate(notes["proof"])
