"""Running the `kernelmpc` command in a scratch folder, as the measuring scripts do."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"


@dataclass(frozen=True)
class Outcome:
    """`megabytes` is the peak memory of the largest process."""

    folder: Path
    certificate: dict[str, Any]
    seconds: float
    megabytes: float


def command(example: str, *arguments: str) -> list[str]:
    return [sys.executable, "-m", "kernelmpc", "run", str(EXAMPLES / f"{example}.yaml"), *arguments]


def scratch() -> Path:
    return Path(tempfile.mkdtemp(prefix="kernelmpc-"))


def run(example: str, *arguments: str, folder: Path | None = None) -> Outcome:
    """Run an example with an empty compiler cache, so that compiling counts."""
    folder = folder or scratch()
    environment = os.environ | {"KERNELMPC_CACHE": str(folder / "cache")}
    began = time.perf_counter()
    with (folder / "log.txt").open("a") as log:
        process = subprocess.Popen(
            command(example, *arguments), cwd=folder, env=environment, stdout=log, stderr=log
        )
        usage = os.wait4(process.pid, 0)[2]
    seconds, results = time.perf_counter() - began, folder / "results" / example
    if not (results / "certificate.json").exists():
        sys.exit(f"The run wrote no certificate. See {folder / 'log.txt'}")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Outcome(
        results, json.loads((results / "certificate.json").read_text()), seconds, megabytes
    )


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
