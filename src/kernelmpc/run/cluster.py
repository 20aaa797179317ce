"""Keeping a cluster's nodes in step with the machine that submits to them.

Each node reads the workflow anew, perhaps with none of the submitter's environment. One that came
to other settings would look for other files, and Snakemake would blame the file system.
"""

import json
import os
import platform
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self
from urllib.parse import quote, unquote

from kernelmpc.core import compiler
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.files import write_text


@dataclass(frozen=True)
class Submission:
    """What the submitter tells its nodes, in a variable that Snakemake puts in each job's command.

    Attributes:
        keys: those of all stages' settings.
        compiled: whether the submitter has a C compiler.
        log: where a node writes why it refuses to work.
    """

    problem: str
    keys: list[str]
    compiled: bool
    log: str

    def publish(self, variable: str) -> None:
        # Snakemake does not quote the value safely for the shell.
        os.environ[variable] = quote(json.dumps(asdict(self)), safe="")

    @classmethod
    def received(cls, variable: str) -> Self | None:
        """On a node, also makes it go without a compiler if the submitter does."""
        if variable not in os.environ:
            return None
        submission = cls(**json.loads(unquote(os.environ[variable])))
        if not submission.compiled:
            os.environ["CC"] = "none"
        return submission

    def compare(self, keys: list[str]) -> None:
        """Refuse to work on a node whose results would differ from the submitter's."""
        if self.compiled and not compiler.available():
            raise KernelMpcError(
                "this node has no C compiler, and the submitting machine has one. Load one in the "
                "job's script, or submit with CC=none to go without one everywhere."
            )
        if keys != self.keys:
            raise KernelMpcError(
                "the problem or kernelmpc is not as it was when the run started. If either was "
                "edited, run again. Otherwise, give every node the same Python environment, with "
                "the same versions of CasADi, NumPy and SciPy."
            )

    def report(self, error: KernelMpcError) -> None:
        write_text(Path(self.log), f"Error on {platform.node()}: {error}\n")


def failures_in(folder: Path, since: float) -> list[str]:
    """What the jobs that failed after a given time said, with the paths of their logs."""
    found = []
    for log in sorted(folder.rglob("*.log")):
        lines = log.read_text("utf-8", "replace").splitlines()
        if log.stat().st_mtime >= since and lines and not lines[-1].startswith("Done"):
            found.append("\n".join([f"From {log}:", *lines[-20:]]))
    return found
