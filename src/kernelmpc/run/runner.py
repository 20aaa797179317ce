"""`kernelmpc.run`."""

import os
import signal
import subprocess
import sys
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from numbers import Integral
from pathlib import Path
from typing import Any

from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.progress import say
from kernelmpc.model.reading import read
from kernelmpc.mpc.checks import check
from kernelmpc.run.mapping import with_model_as_text
from kernelmpc.run.problem_source import problem_file, unplaced, without_place
from kernelmpc.run.result import Result
from kernelmpc.run.results_folder import left_from_before


def run(
    problem: str | os.PathLike[str] | Mapping[str, Any],
    *,
    directory: str | os.PathLike[str] = ".",
    cores: int | None = None,
) -> Result:
    """Design and certify a controller, as `kernelmpc run` does and with the same cache.

    Args:
        problem: a problem file, or a mapping with its keys. In a mapping, `plant.python` may be the
            function itself, and `name` defaults to "problem".
        directory: the results go to `directory/results/NAME`.
        cores: how many to use. By default, all.

    Returns:
        The result, also if no controller could be certified. Look at its `certified`.

    Raises:
        KernelMpcError: the problem is refused, or a job failed.
    """
    if cores is not None and not (isinstance(cores, Integral) and cores >= 1):
        raise KernelMpcError(f"cores must be a whole number of at least 1, or None; got {cores!r}")
    home, written = Path(directory).absolute(), isinstance(problem, Mapping)
    if isinstance(problem, Mapping):
        path = problem_file(with_model_as_text(problem), home)
    elif isinstance(problem, str | os.PathLike):
        path = Path(problem)
    else:
        raise KernelMpcError(
            f"the problem must be a path or a mapping, not {type(problem).__name__}"
        )

    with without_place(path) if written else nullcontext():
        try:
            spec = read(path)[1]
        except KernelMpcError as error:
            raise KernelMpcError(f"{error}{left_from_before(home / 'results', path)}") from None
        folder = home / "results" / spec.name
        _run_workflow(path, home, folder, cores, written=written)
        # The run has left the terminal ingredients in the cache.
        return Result.read(folder, check(path))


def _run_workflow(
    path: Path, home: Path, folder: Path, cores: int | None, *, written: bool
) -> None:
    """Return if the run came to a verdict, whichever it is."""
    refusal = folder / "logs" / "refuse.log"
    try:
        home.mkdir(parents=True, exist_ok=True)
        refusal.unlink(missing_ok=True)
    except OSError as error:
        raise KernelMpcError(f"cannot write to {home}: {error.strerror}") from None
    arguments = ["run", str(path.absolute()), "--cores", str(cores or "all")]
    lines = []
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "kernelmpc", *arguments],
        cwd=home,
        env=os.environ | {"PYTHONIOENCODING": "utf-8"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
        # A group of its own, so that an interrupt can be passed to every job, and only once.
        process_group=0,
    ) as process:
        assert process.stdout
        try:
            for line in process.stdout:
                lines.append(unplaced(line.rstrip(), path) if written else line.rstrip())
                say(lines[-1])
        except BaseException:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGINT)
            process.communicate()
            raise
    if process.returncode and not refusal.exists():
        raise KernelMpcError(_cause(lines))


def _cause(lines: list[str]) -> str:
    """The first error that the workflow gave or, failing that, its last words."""
    first = next((i for i, line in enumerate(lines) if line.startswith("Error: ")), None)
    if first is None:
        return "\n".join(["the workflow failed:", *lines[-15:]])
    return lines[first].removeprefix("Error: ")
