"""The part of the checks that solves nothing, and so is quick enough for every start of a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kernelmpc.plant.model import Model
from kernelmpc.spec.reader import ProblemFile
from kernelmpc.spec.schema import Spec


def read(path: Path, overrides: Mapping[str, Any] | None = None) -> tuple[ProblemFile, Spec, Model]:
    """Read a problem file and build its model. Raises `KernelMpcError` for a fault in either."""
    file = ProblemFile(path)
    spec = file.read(overrides)
    with file.locating():
        return file, spec, Model(spec)
