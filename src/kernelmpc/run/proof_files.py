"""The files that the jobs of a proof hand on, and proof.parquet."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from kernelmpc.certify.proof_frame import Frame
from kernelmpc.certify.proof_goal import Goal
from kernelmpc.certify.proof_outcome import Proof
from kernelmpc.certify.proof_search import Cover
from kernelmpc.certify.prover import Opening
from kernelmpc.core.arrays import Array
from kernelmpc.core.schedule import Schedule
from kernelmpc.core.tables import Group, read_table, write_table


def _write(path: Path, cover: Cover | None, **notes: Any) -> None:
    """A row for each piece, with its ends in the unit cube. A hope of −1 marks a proved one."""
    groups: dict[str, Group] = {}
    if cover:
        pieces = np.r_[cover.proved, cover.open].swapaxes(1, 2)
        groups["pieces"] = [f"axis {i}" for i in range(pieces.shape[2])], pieces
        groups["hope"] = np.r_[np.full(len(cover.proved), -1.0), cover.hope]
        notes |= {name: getattr(cover, name) for name in ("suspects", "suspicion", "work")}
        notes["width"] = cover.suspects.shape[1]
    write_table(path, groups, [], **notes)


def _read(path: Path) -> tuple[Cover | None, dict[str, Any]]:
    groups, notes = read_table(path)
    if not groups:
        return None, notes
    pieces, hope = groups["pieces"].swapaxes(1, 2), groups["hope"]
    suspects = np.array(notes["suspects"], float).reshape(-1, notes["width"])
    parts = pieces[hope < 0], pieces[hope >= 0], hope[hope >= 0], suspects
    return Cover(*parts, np.array(notes["suspicion"]), np.zeros((0, 2)), notes["work"]), notes


def write_covers(path: Path, covers: list[Cover]) -> None:
    _write(path, Cover.join(covers) if covers else None)


def read_covers(paths: list[Path]) -> list[Cover]:
    return [cover for path in paths if (cover := _read(path)[0])]


def write_opening(path: Path, opening: Opening) -> None:
    _write(path, opening.cover, opening=asdict(replace(opening, cover=None)))


def _arrays(record: dict[str, Any]) -> dict[str, Any]:
    return {key: np.array(v) if isinstance(v, list) else v for key, v in record.items()}


def read_opening(path: Path) -> Opening:
    cover, notes = _read(path)
    fields: dict[str, Any] = _arrays(notes["opening"])
    if frame := fields["frame"]:
        parts = _arrays(frame["schedule"])
        schedule = Schedule(parts["ranges"].reshape(-1, 2), parts["powers"].astype(int))
        fields["frame"] = replace(Frame(**_arrays(frame)), schedule=schedule)
    if goal := fields["goal"]:
        fields["goal"] = Goal(**_arrays(goal))
    return replace(Opening(**fields), cover=cover)


def write_pieces(path: Path, proof: Proof) -> None:
    """A row for each proved piece, and a column [low, high] for each axis of the initial set."""
    pieces = proof.pieces.reshape(len(proof.pieces), len(proof.axes), 2).swapaxes(1, 2)
    write_table(path, {"pieces": (list(proof.axes), pieces)}, proof.axes, proof=proof.record())


def read_pieces(path: Path) -> tuple[Array, dict[str, Any]]:
    """The pieces (count, axes, 2), and the proof's record."""
    groups, notes = read_table(path)
    return groups["pieces"].swapaxes(1, 2).astype(float), notes["proof"]
