"""The files that the jobs of a proof hand on, and proof.parquet."""

from pathlib import Path
from typing import TypeVar

from pydantic import ConfigDict, TypeAdapter, ValidationError

from kernelmpc.certify.certificate_file import ProofRecord
from kernelmpc.certify.proof_outcome import Proof
from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.files import write_text
from kernelmpc.core.tables import read_table, write_table

T = TypeVar("T")
_EXACT = ConfigDict(ser_json_inf_nan="constants")


def write_parts(path: Path, kind: type[T], parts: list[T]) -> None:
    """Write openings or covers."""
    write_text(path, TypeAdapter(list[kind], config=_EXACT).dump_json(parts).decode())  # type: ignore[valid-type]


def read_parts(paths: list[Path], kind: type[T]) -> list[T]:
    """The parts in several files, one after the other."""
    reader = TypeAdapter(list[kind])  # type: ignore[valid-type]
    try:
        return [part for path in paths for part in reader.validate_json(path.read_bytes())]
    except ValidationError:
        raise KernelMpcError("a file in proof/ is damaged. Delete it, and run again.") from None


def write_pieces(path: Path, proof: Proof) -> None:
    """A row for each proved piece, and a column [low, high] for each axis of the initial set."""
    pieces = proof.pieces.reshape(len(proof.pieces), len(proof.axes), 2).swapaxes(1, 2)
    record = proof.record().model_dump()
    write_table(path, {"pieces": (list(proof.axes), pieces)}, proof.axes, proof=record)


def read_pieces(path: Path) -> tuple[Array, ProofRecord]:
    """The pieces (count, axes, 2), and the proof's record."""
    groups, notes = read_table(path)
    return groups["pieces"].swapaxes(1, 2).astype(float), ProofRecord.model_validate(notes["proof"])
