"""`kernelmpc run`: Snakemake, with our Snakefile and the user's problem."""

import gc
import json
import os
import sys
import threading
from functools import partial
from pathlib import Path

from kernelmpc.core.errors import KernelMpcError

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


def nested(dotted: str, value: object) -> dict[str, object]:
    """The key `a.b` with its value, as {a: {b: value}}."""
    first, dot, rest = dotted.partition(".")
    return {first: nested(rest, value) if dot else value}


def _apart(word: str) -> list[str]:
    return word.split("=", 1) if word.startswith("--config=") else [word]


def _undotted(pair: str) -> str:
    """Snakemake takes no dotted key, but merges nested values."""
    import yaml

    key, _, text = pair.partition("=")
    first, dot, rest = key.partition(".")
    if not dot:
        return pair
    try:
        value = yaml.load(text, yaml.BaseLoader)
    except yaml.YAMLError:
        value = text
    return f"{first}={json.dumps(nested(rest, value), ensure_ascii=False, separators=(',', ':'))}"


def split_arguments(arguments: list[str]) -> tuple[Path | None, list[str]]:
    """The problem file, wherever it stands, and the arguments for Snakemake.

    A target after `--config a=1` moves to the front, where it is not taken for another pair.
    """
    problems, targets, options = [], [], []
    option = ""
    arguments = [part for word in arguments for part in _apart(word)]
    for before, word in zip(["", *arguments], arguments, strict=False):
        if _is_problem(word, before):
            problems.append(Path(word))
        elif word.startswith("-"):
            option = word
            options.append(word)
        elif option in _TAKE_PAIRS and before != option and "=" not in word:
            targets.append(word)
        else:
            options.append(_undotted(word) if option in ("--config", "-C") else word)
    if len(problems) > 1:
        raise KernelMpcError(f"give one problem file, not {' and '.join(map(str, problems))}")
    defaults = [folder / "config.yaml" for folder in (_directory(options), Path())]
    problems += [path for path in defaults if path.is_file()]
    return next(iter(problems), None), targets + options


def _default_options() -> list[str]:
    """Our profile as options. Snakemake would announce it, and parse everything a second time."""
    import yaml

    profile = yaml.safe_load((workflow_folder() / "profiles/default/config.yaml").read_bytes())
    options = (f"--{name}" + f"={value}" * (value is not True) for name, value in profile.items())
    return ["--workflow-profile=none", *options]


def run_snakemake(problem: Path | None, arguments: list[str]) -> int:
    """Run the workflow in this process, and return the exit status.

    Without a problem, it runs the paper's pendulum.
    """
    from kernelmpc.run import ahead, workers

    # Any other option may change the problem, or ask for no work.
    plain = all(word in ("--cores", "-c") for word in arguments if word.startswith("-"))
    designing = plain and "fit" not in arguments
    workers.start(partial(ahead.prepare_design, problem if designing else None))
    if problem:
        os.environ[PROBLEM_VARIABLE] = str(problem.absolute())
    # After `python -m`, the user's files would hide the modules that Snakemake imports.
    sys.path[:] = [entry for entry in sys.path if entry != str(Path.cwd())]
    # Snakemake makes many objects and little garbage. Python searches for it less often, and not
    # at all when it exits.
    gc.set_threshold(100_000)
    from snakemake import cli
    from snakemake.exceptions import print_exception

    try:
        defaults = [] if "--workflow-profile" in " ".join(arguments) else _default_options()
        parser, options = cli.parse_args([*defaults, "--snakefile", SNAKEFILE, *arguments])
        return 0 if cli.args_to_api(options, parser) else 1
    except Exception as error:
        print_exception(error)
        return 1
    finally:
        workers.close()
        # Snakemake's limit on the rate of jobs leaves timers, which Python would wait for.
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer):
                thread.cancel()
        gc.freeze()
