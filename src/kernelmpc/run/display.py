"""Turns Snakemake's account of a run into one display: the stage, the jobs and what is left."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from kernelmpc.core.progress import Task, say, working

STAGES = ("MPC runs", "design", "proof and results")
# The stage of each file of rules.
_STAGE_OF = {"reach": 0, "rounds": 1, "proof": 2, "deliver": 2}
_PLANNING_EVENTS = ("run_info", "resources_info")
_PLANNING = (
    "Assuming unrestricted",
    "Building DAG",
    "Updating checkpoint",
    "Using shell",
    "Conda env",
)
_STOPPING = ("Terminating processes", "Will exit after")


def _repeat(log: Path) -> None:
    """Say what a job said on a cluster's node. A failed job's log is shown when the run ends."""
    with suppress(OSError, ValueError):
        _, *lines, last = log.read_text("utf-8", "replace").splitlines()
        if lines and last.startswith("Done"):
            say("\n".join(lines))


class RunDisplay:
    """A filter for Snakemake's logger. The jobs say what they do and why they fail.

    Args:
        rule_file: gives the stem of the file that holds a rule.
        failed: the rules that have failed. Snakemake's words on those would bury their own.
    """

    def __init__(self, rule_file: Callable[[str], str], failed: list[str]) -> None:
        self._rule_file, self._failed = rule_file, failed
        self._run, self._jobs = ExitStack(), dict[int, ExitStack]()
        self._heading: Task | None = None
        self._stage = -1
        self.interrupted = False

    def start(self) -> None:
        self._heading = self._run.enter_context(working("The run"))

    def stop(self) -> None:
        self._run.close()

    def filter(self, record: logging.LogRecord) -> bool:
        event, details = str(getattr(record, "event", "")), vars(record)
        if not self._heading:
            return not (event in _PLANNING_EVENTS or str(record.msg).startswith(_PLANNING))
        if event == "job_info" and details["rule_msg"]:
            self._advance(self._heading, self._rule_file(details["rule_name"]))
            job = self._jobs[details["jobid"]] = self._run.enter_context(ExitStack())
            job.enter_context(working(details["rule_msg"]))
            if not details["local"] and details["log"]:
                job.callback(_repeat, Path(details["log"][0]))
        elif event in ("job_finished", "job_error"):
            self._jobs.pop(details.get("job_id", details.get("jobid", -1)), ExitStack()).close()
        elif str(record.msg).startswith(_STOPPING):
            self.interrupted = True
        return record.levelno > logging.INFO and not (self._failed or self.interrupted)

    def _advance(self, heading: Task, rule_file: str) -> None:
        if (stage := _STAGE_OF.get(rule_file, -1)) > self._stage:
            self._stage, (name, *left) = stage, STAGES[stage:]
            then = f" (then {', '.join(left)})" if left else ""
            heading.title = f"Stage {stage + 1} of {len(STAGES)}: {name}{then}"
            heading.done = stage / len(STAGES)
