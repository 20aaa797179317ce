"""Keeping a cluster's nodes in step with the machine that submits to them.

Each node reads the workflow anew, perhaps with none of the submitter's environment. One that came
to other settings would look for other files, and Snakemake would blame the file system.
"""

import json
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from kernelmpc.base.errors import KernelMpcError
from kernelmpc.base.files import sha256, write_text
from kernelmpc.native import compiler
from kernelmpc.workflow.settings import Settings


class Submission:
    """What the submitter tells its nodes, in a variable that Snakemake puts in each job's command.

    Args:
        submitting: whether this process is the one that the user started.
        identity: tells apart several uses of the workflow as a module.
    """

    def __init__(self, submitting: bool, identity: object) -> None:
        self._variable = f"KERNELMPC_RUN_{sha256(json.dumps(identity, default=str))[:8]}"
        told = None if submitting else os.environ.get(self._variable)
        self._told: dict[str, Any] = json.loads(unquote(told)) if told else {}

    @property
    def problem(self) -> list[str]:
        """The submitter's problem file, if this is a node."""
        return [self._told["problem"]] if self._told else []

    def publish(self, problem: Path, settings: Settings, log: Path) -> str:
        """Set the variable, and return its name."""
        told = {
            "problem": str(problem),
            "keys": {stage: settings.key(stage) for stage in settings.content},
            "versions": settings.content["model"]["versions"],
            "compiled": compiler.available(),
            "log": str(log),
        }
        # Snakemake does not quote the value safely for the shell.
        os.environ[self._variable] = quote(json.dumps(told), safe="")
        return self._variable

    @contextmanager
    def following(self) -> Iterator[None]:
        """On a node, use a compiler only if the submitter does, and log any refusal for it."""
        if self._told and not self._told["compiled"]:
            os.environ["CC"] = "none"
        try:
            yield
        except KernelMpcError as error:
            if self._told:
                write_text(Path(self._told["log"]), f"Error on {platform.node()}: {error}\n")
            raise

    def compare(self, settings: Settings) -> None:
        """Refuse to work on a node whose results would differ from the submitter's."""
        if all(settings.key(stage) == key for stage, key in self._told.get("keys", {}).items()):
            return
        if self._told["compiled"] and not compiler.available():
            raise KernelMpcError(
                "this node has no C compiler, and the submitting machine has one. Load one in the "
                "job's script, or submit with CC=none to go without one everywhere."
            )
        if (versions := settings.content["model"]["versions"]) != self._told["versions"]:
            raise KernelMpcError(
                f"this node has {versions}, and the submitting machine {self._told['versions']}. "
                "Use one Python environment on both."
            )
        raise KernelMpcError(
            "the problem or kernelmpc is not as it was when the run started. If either was "
            "edited, run again. Otherwise, give every node the same installation."
        )
