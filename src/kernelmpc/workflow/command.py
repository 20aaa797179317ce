"""The Snakemake command that `kernelmpc run` stands for."""

import os
import sys
from pathlib import Path

from kernelmpc.base.errors import KernelMpcError

# How the workflow learns of the problem file. Snakemake's --configfile reads only UTF-8.
PROBLEM_VARIABLE = "KERNELMPC_PROBLEM"
_TAKE_YAML = ("--configfile", "--profile", "--workflow-profile", "--report-metadata")
_TAKE_PAIRS = ("--config", "-C", "--resources", "--set-threads", "--set-resources")


def workflow_folder() -> Path:
    """Where the Snakefile is: in the installed package, or else in the checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / "bundle" if (package / "bundle").is_dir() else package.parent.parent


SNAKEFILE = str(workflow_folder() / "Snakefile")


def _is_problem(word: str, before: str) -> bool:
    if word.startswith("-") or (before.startswith(_TAKE_YAML) and "=" not in before):
        return False
    if word.lower().endswith((".yaml", ".yml")):
        return "=" not in word or Path(word).is_file()
    is_value = before.startswith("-") or "=" in word or "results" in Path(word).parts
    return not is_value and Path(word).is_file()


def _directory(options: list[str]) -> Path:
    for word, value in zip(options, [*options[1:], ""], strict=False):
        name, joined, rest = word.partition("=")
        if name in ("-d", "--directory"):
            return Path(rest if joined else value)
    return Path()


def split_arguments(arguments: list[str]) -> tuple[Path | None, list[str]]:
    """The problem file, wherever it stands, and the arguments for Snakemake.

    A target after `--config a=1` moves to the front, where it is not taken for another pair.
    """
    problems, targets, options = [], [], []
    option = ""
    for before, word in zip(["", *arguments], arguments, strict=False):
        if _is_problem(word, before):
            problems.append(Path(word))
        elif word.startswith("-"):
            option = word
            options.append(word)
        elif option in _TAKE_PAIRS and before != option and "=" not in word:
            targets.append(word)
        else:
            options.append(word)
    if len(problems) > 1:
        raise KernelMpcError(f"give one problem file, not {' and '.join(map(str, problems))}")
    defaults = [folder / "config.yaml" for folder in (_directory(options), Path())]
    problems += [path for path in defaults if path.is_file()]
    return next(iter(problems), None), targets + options


def snakemake_command(
    problem: Path | None, arguments: list[str]
) -> tuple[list[str], dict[str, str]]:
    """The command and its environment. Without a problem, it runs the paper's pendulum."""
    command = [sys.executable, "-P", "-m", "snakemake", "--snakefile", SNAKEFILE, *arguments]
    named = {PROBLEM_VARIABLE: str(problem.absolute())} if problem else {}
    return command, os.environ | named
