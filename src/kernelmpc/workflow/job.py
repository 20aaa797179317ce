"""A script's view of its job: named files, and the objects that most scripts make from them."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from kernelmpc.base.errors import KernelMpcError, ProblemError
from kernelmpc.base.files import read_json
from kernelmpc.base.progress import say
from kernelmpc.mpc.problem import Problem
from kernelmpc.plant.model import Model
from kernelmpc.reach.cases import Reference
from kernelmpc.reach.sampling import shard_range
from kernelmpc.reach.survey import Survey
from kernelmpc.spec.reader import ProblemFile
from kernelmpc.spec.schema import DesignSpec, ModelSpec
from kernelmpc.workflow.artifacts import read_survey, read_terminal
from kernelmpc.workflow.settings import fingerprint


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
    def __init__(self, description: dict[str, Any]) -> None:
        self.input, self.output = Files(description["input"]), Files(description["output"])
        self.wildcards: dict[str, str] = description["wildcards"]
        self.overrides: dict[str, Any] = description["overrides"]
        self.threads: int = description["threads"]

    def settings(self, stage: str) -> dict[str, Any]:
        (path,) = self.input[stage]
        return dict(read_json(path))

    def shard(self, samples: int) -> range:
        return shard_range(samples, int(self.wildcards["shard"]), int(self.wildcards["shards"]))

    @cached_property
    def model(self) -> Model:
        settings = self.settings("model")
        model = Model(ModelSpec.model_validate(settings["spec"]))
        if fingerprint(model) != settings["fingerprint"]:
            raise ProblemError(("plant", "python"), "the model changed during the run. Run again.")
        return model

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.model, read_terminal(self.input.terminal, self.model))

    @cached_property
    def reference(self) -> Reference:
        reach = self.settings("reach")
        return Reference(self.problem, reach["steps"], feasible_only=reach["starts"] == "feasible")

    @cached_property
    def survey(self) -> Survey:
        return read_survey(self.input.survey)

    @cached_property
    def spec(self) -> DesignSpec:
        return DesignSpec.model_validate(self.settings("design")["spec"])


@contextmanager
def job() -> Iterator[Job]:
    """The job on standard input. A fault that is the user's ends it with a message alone."""
    description = json.load(sys.stdin)
    try:
        try:
            yield Job(description)
        except ProblemError:
            file = ProblemFile(Path(description["problem"]))
            file.find_lines()
            with file.locating():
                raise
    except (KernelMpcError, OSError) as error:
        say(f"Error: {error}")
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
