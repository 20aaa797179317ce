"""The designs of a sweep, and where their results lie.

A stage that no swept key touches is the plain run's, in results/NAME. Any other has a folder under
results/NAME/sweep, named by its key, which all designs with that key share.
"""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path

from pydantic import JsonValue

from kernelmpc.core.errors import KernelMpcError, ProblemError
from kernelmpc.run.command import nested
from kernelmpc.run.settings import Settings, lineage

# A job that fails in a sweep leaves its error in this file, and its outputs empty.
FAILURE = "failure.txt"


@dataclass(frozen=True)
class Row:
    """What the table is told of one combination.

    Attributes:
        values: of the swept keys.
        folders: those of its stages, and last the one with its certificate.
        refusal: why these values make no valid problem. There are no folders then.
    """

    values: dict[str, JsonValue]
    folders: list[str]
    refusal: str | None = None


def failure_in(folders: Iterable[Path]) -> str | None:
    """The error that has stopped a design, if the folder of one of its stages holds any."""
    paths = (folder / FAILURE for folder in folders)
    return next((path.read_text("utf-8") for path in paths if path.exists()), None)


class Sweep:
    """The combinations of a problem's `sweep`. They are read only when one is asked for.

    Args:
        plain: the problem as it is written.
        out: its results folder.
    """

    def __init__(self, plain: Settings, out: str) -> None:
        self._plain, self._out = plain, out
        swept = plain.spec.sweep
        self._combinations = [dict(zip(swept, v, strict=True)) for v in product(*swept.values())]

    def _read(self, values: dict[str, JsonValue]) -> Settings | KernelMpcError:
        from snakemake.utils import update_config

        overrides = deepcopy(self._plain.overrides)
        for key, value in values.items():
            update_config(overrides, nested(key, value))
        try:
            return Settings(self._plain.file.path, overrides, self._plain.scripts)
        except KernelMpcError as error:
            return error

    @cached_property
    def _designs(self) -> list[Settings | KernelMpcError]:
        return list(map(self._read, self._combinations))

    @cached_property
    def _valid(self) -> list[Settings]:
        return [design for design in self._designs if isinstance(design, Settings)]

    def folder(self, design: Settings, stage: str) -> str:
        if stage in ("design", "labels"):
            return f"{self._out}/sweep/design-{design.key('labels')}"
        if all(other.key(stage) == self._plain.key(stage) for other in self._valid):
            return self._out
        return f"{self._out}/sweep/{stage}-{design.key(stage)}"

    def folders(self, design: Settings, stage: str) -> list[str]:
        """Those of a stage and of the stages before it."""
        return [self.folder(design, earlier) for earlier in lineage(stage)]

    def design_in(self, variant: str) -> Settings:
        """One of the designs that share the folder of this name."""
        stage, _, key = variant.replace("design", "labels").partition("-")
        for design in self._valid:
            if design.key(stage) == key:
                return design
        raise KernelMpcError(f"sweep/{variant} belongs to no design of the present sweep")

    def rows(self) -> list[Row]:
        """Raises `KernelMpcError` if there is nothing to design."""
        if not self._plain.spec.sweep:
            cause = "name the keys to vary, as in sweep: {mpc.horizon: [20, 40]}"
            raise KernelMpcError(self._plain.locate(ProblemError(("sweep",), cause)))
        if not self._valid:
            raise KernelMpcError(f"no combination of the sweep is valid. {self._designs[0]}")
        return [
            Row(values, self.folders(design, "design"))
            if isinstance(design, Settings)
            else Row(values, [], str(design))
            for values, design in zip(self._combinations, self._designs, strict=True)
        ]
