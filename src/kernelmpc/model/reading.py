"""The part of the checks that solves nothing, and so is quick enough for every start of a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kernelmpc.model.model import Model
from kernelmpc.model.reader import ProblemFile
from kernelmpc.model.scenarios import check_scenarios
from kernelmpc.model.schema import Spec
from kernelmpc.model.slips import slips


def read(path: Path, overrides: Mapping[str, Any] | None = None) -> tuple[ProblemFile, Spec, Model]:
    """Read a problem file and build its model. Raises `KernelMpcError` for a fault in either."""
    file = ProblemFile(path)
    spec = file.read(overrides)
    with file.locating():
        model = Model(spec)
        check_scenarios(model)
    file.notices += slips(model, file.document.data)
    return file, spec, model
