"""Running the `kernelmpc` command in a scratch folder, as the measuring scripts do."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES, PLANTS = ROOT / "examples", ROOT / "benchmarks" / "plants"


@dataclass(frozen=True)
class Timed:
    """A command that ran in `folder`. Its `status` is None if it ran out of time.

    `cpu` counts the seconds of all its processes, and `megabytes` is the peak of the largest.
    """

    folder: Path
    status: int | None
    seconds: float
    cpu: float
    megabytes: float


@dataclass(frozen=True)
class Outcome:
    """`megabytes` is the peak memory of the largest process."""

    folder: Path
    certificate: dict[str, Any]
    seconds: float
    megabytes: float


def problem_path(name: str) -> Path:
    """An example or a plant by its name, or else a path."""
    known = [folder / f"{name}.yaml" for folder in (EXAMPLES, PLANTS)]
    found = [path for path in (*known, Path(name).absolute()) if path.is_file()]
    return found[0] if found else sys.exit(f"There is no example, plant or file '{name}'")


def command(example: str, *arguments: str) -> list[str]:
    return [sys.executable, "-m", "kernelmpc", "run", str(problem_path(example)), *arguments]


def scratch() -> Path:
    return Path(tempfile.mkdtemp(prefix="kernelmpc-"))


def timed(
    arguments: list[str], tree: Path = ROOT, folder: Path | None = None, limit: float = 86400
) -> Timed:
    """Run the `kernelmpc` of a source tree with an empty cache, so that compiling counts."""
    folder = folder or scratch()
    changes = {"KERNELMPC_CACHE": str(folder / "cache"), "PYTHONPATH": str(tree / "src")}
    began = time.perf_counter()
    with (folder / "log.txt").open("a") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "kernelmpc", *arguments],
            cwd=folder,
            env=os.environ | changes,
            stdout=log,
            stderr=log,
            process_group=0,
        )
    timer = threading.Timer(limit, os.killpg, (process.pid, signal.SIGKILL))
    timer.start()
    try:
        _, status, usage = os.wait4(process.pid, 0)
    except KeyboardInterrupt:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    finally:
        timer.cancel()
    process.returncode, seconds = os.waitstatus_to_exitcode(status), time.perf_counter() - began
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    code = process.returncode if seconds < limit else None
    return Timed(folder, code, seconds, usage.ru_utime + usage.ru_stime, megabytes)


def run(example: str, *arguments: str, folder: Path | None = None) -> Outcome:
    """A whole run that must come to a verdict."""
    done = timed(["run", str(problem_path(example)), *arguments], folder=folder)
    for path in done.folder.glob("results/*/certificate.json"):
        return Outcome(path.parent, json.loads(path.read_bytes()), done.seconds, done.megabytes)
    sys.exit(f"The run wrote no certificate. See {done.folder / 'log.txt'}")


def row(*cells: object) -> None:
    print(
        "|",
        " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def header(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))
