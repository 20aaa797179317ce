"""Where a run's problem comes from: the command line, or the config of a module."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from kernelmpc.core.errors import KernelMpcError, Key, ProblemError
from kernelmpc.core.files import sha256, write_text
from kernelmpc.run.command import PROBLEM_VARIABLE


def command_source(given: Sequence[Path | str], default: Path) -> Path:
    if len(given) > 1:
        raise KernelMpcError("give one problem file, not several")
    path = Path(given[0] if given else os.environ.get(PROBLEM_VARIABLE, default))
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def module_source(config: Mapping[str, Any]) -> tuple[Path, dict[str, object]]:
    """A problem file and the values that replace its own. The config names it, or is it."""
    if "problem" in config:
        overrides = {key: value for key, value in config.items() if key != "problem"}
        return Path(config["problem"]), _as_data(overrides, ())
    if not config:
        raise KernelMpcError('give the kernelmpc module a problem: config: {"problem": "my.yaml"}')
    return problem_file(config, Path()), {}


def _as_data(value: Any, key: Key) -> Any:
    """Python's containers and NumPy's numbers as those of YAML."""
    if isinstance(value, Mapping):
        return {str(name): _as_data(item, (*key, str(name))) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_data(item, (*key, i)) for i, item in enumerate(value)]
    if hasattr(value, "tolist"):
        return _as_data(value.tolist(), key)
    if isinstance(value, str | os.PathLike):
        return str(value)
    if value is None or isinstance(value, int | float):
        return value
    found = type(value).__name__
    raise ProblemError(key, f"expected a number, text, a list or a mapping, not {found}")


def problem_file(problem: Mapping[str, Any], folder: Path) -> Path:
    """A mapping, written as a problem file among the records of the run in `folder`."""
    data = {"name": "problem"} | _as_data(problem, ())
    if isinstance(plant := data.get("plant"), dict) and isinstance(plant.get("python"), str):
        plant["python"] = str(Path(plant["python"]).absolute())
    text = yaml.safe_dump(data, sort_keys=False, allow_unicode=True, width=math.inf)
    path = folder / ".snakemake" / "problems" / f"{sha256(text)[:16]}.yaml"
    if not path.exists():
        write_text(path, text)
    return path


def unplaced(message: str, path: Path) -> str:
    """A message without its place in a file from `problem_file`, which the user has never seen."""
    return re.sub(rf"^(Error: )?.*{path.name}(, line \d+)?: ", r"\1", message)


@contextmanager
def without_place(path: Path) -> Iterator[None]:
    try:
        yield
    except KernelMpcError as error:
        raise KernelMpcError(unplaced(str(error), path)) from None
