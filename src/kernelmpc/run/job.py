"""A script's view of its job: named files, and the objects that most scripts make from them."""

from collections.abc import Callable, Hashable
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from kernelmpc.core.errors import ProblemError
from kernelmpc.core.files import read_json
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec, ModelSpec
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.mpc.terminal_stored import read_terminal
from kernelmpc.run.artifacts import read_survey
from kernelmpc.run.settings import Slice, fingerprint
from kernelmpc.run.surveyed import reference_for
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.survey import Survey

T = TypeVar("T")
# For each name: what its object was built from, and the object.
_kept: dict[str, tuple[Hashable, Any]] = {}


class Files:
    """A rule's inputs or outputs. `files.name` is one path, and `files["name"]` a list of them."""

    def __init__(self, paths: dict[str, str | list[str]]) -> None:
        self._paths = paths

    def __getitem__(self, name: str) -> list[Path]:
        value = self._paths.get(name, [])
        return [Path(path) for path in ([value] if isinstance(value, str) else value)]

    def __getattr__(self, name: str) -> Path:
        (path,) = self[name]
        return path


class Job:
    """Made from the `snakemake` object that every script is given.

    Attributes:
        params: the rule's own, and the settings of its stage and of each stage before that.
    """

    def __init__(self, snakemake: Any) -> None:
        self.input = Files(dict(snakemake.input.items()))
        self.output = Files(dict(snakemake.output.items()))
        self.params: Slice = dict(snakemake.params.items())
        for path in self.input["settings"]:
            self.params |= read_json(path)
        self.wildcards: dict[str, str] = dict(snakemake.wildcards.items())
        self.threads: int = snakemake.threads

    def kept(self, name: str, build: Callable[[], T], stage: str, *files: Path) -> T:
        """What `build` returns, built once for all jobs that run in this process.

        Args:
            name: only the latest object of each name is kept.
            stage: the last stage whose settings the object depends on.
            files: the inputs that it is made from. It is built again if one has been rewritten.
        """
        source = self.params[stage]["key"], *((f, f.stat().st_mtime_ns) for f in files)
        if name not in _kept or _kept[name][0] != source:
            _kept.pop(name, None)
            _kept[name] = source, build()
        return _kept[name][1]

    @cached_property
    def model(self) -> Model:
        def build() -> Model:
            model = Model(ModelSpec.model_validate(self.params["model"]["spec"]))
            if fingerprint(model) != self.params["model"]["fingerprint"]:
                cause = "the model changed during the run. Run again."
                raise ProblemError(("plant", "python"), cause)
            return model

        return self.kept("model", build, "model")

    @cached_property
    def problem(self) -> Problem:
        def build() -> Problem:
            return Problem(self.model, read_terminal(self.input.terminal, self.model))

        return self.kept("problem", build, "model", self.input.terminal)

    @cached_property
    def reference(self) -> Reference[Mpc]:
        def build() -> Reference[Mpc]:
            return reference_for(self.problem, self.params["reach"])

        reference = self.kept("reference", build, "reach", self.input.terminal)
        if self.input["survey"]:
            self.survey.instruct(reference)
        # Each job reports its own solves.
        reference.mpc.counts.clear()
        return reference

    @cached_property
    def survey(self) -> Survey:
        return read_survey(self.input.survey)

    @cached_property
    def spec(self) -> DesignSpec:
        return DesignSpec.model_validate(self.params["design"]["spec"])
