"""Where a run's problem comes from: the command line, or the config of a module."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from kernelmpc.base.errors import KernelMpcError
from kernelmpc.base.files import plain, sha256, write_text
from kernelmpc.workflow.command import PROBLEM_VARIABLE


def command_source(given: Sequence[Path | str], default: Path) -> Path:
    if len(given) > 1:
        raise KernelMpcError("give one problem file, not several")
    path = Path(given[0] if given else os.environ.get(PROBLEM_VARIABLE, default))
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def module_source(config: Mapping[str, Any]) -> tuple[Path, dict[str, Any]]:
    """A problem file and the values that replace its own. The config names it, or is it."""
    if "problem" in config:
        overrides = {key: value for key, value in config.items() if key != "problem"}
        return Path(config["problem"]), plain(overrides)
    if not config:
        raise KernelMpcError('give the kernelmpc module a problem: config: {"problem": "my.yaml"}')
    problem = {"name": "problem", **plain(dict(config))}
    plant = problem.get("plant")
    if isinstance(plant, dict) and isinstance(plant.get("python"), str):
        plant["python"] = str(Path(plant["python"]).absolute())
    text = yaml.safe_dump(problem, sort_keys=False, allow_unicode=True)
    path = Path(".snakemake", "problems", f"{sha256(text)[:16]}.yaml")
    if not path.exists():
        write_text(path, text)
    return path, {}
