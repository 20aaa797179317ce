"""Turns the events that Snakemake logs into one display: the stage, the jobs and what is left."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from snakemake_interface_logger_plugins.common import LogEvent

from kernelmpc.core.progress import say, working

STAGES = ("MPC runs", "design", "proof and results")
# The stage of each file of rules.
_STAGE_OF = {"reach": 0, "rounds": 1, "certify": 2, "deliver": 2, "present": 2}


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
        is_run: whether Snakemake runs jobs. Its other answers, such as a dry run's, are kept.
        explained: whether the user knows why the run ends. Snakemake's words would bury that.

    Attributes:
        started: whether there was any job to run.
        failed: whether Snakemake has reported an error.
    """

    def __init__(
        self,
        rule_file: Callable[[str], str],
        is_run: Callable[[], bool],
        explained: Callable[[], bool],
    ) -> None:
        self._rule_file, self._is_run, self._explained = rule_file, is_run, explained
        self._run, self._jobs = ExitStack(), dict[int, ExitStack]()
        self._stage = -1
        self.started = self.failed = False

    def start(self) -> None:
        self._retitle = self._run.enter_context(working("The run"))
        self.started = True

    def stop(self) -> None:
        self._run.close()

    def filter(self, record: logging.LogRecord) -> bool:
        if not self._is_run():
            # A run has a word to say before it has told the workflow that it is one.
            return record.funcName != "execute_workflow" or record.levelno > logging.INFO
        event, details = getattr(record, "event", None), vars(record)
        self.failed |= record.levelno >= logging.ERROR
        if event == LogEvent.JOB_INFO and details["rule_msg"] and self.started:
            self._advance(self._rule_file(details["rule_name"]))
            job = self._jobs[details["jobid"]] = self._run.enter_context(ExitStack())
            job.enter_context(working(details["rule_msg"]))
            if not details["local"] and details["log"]:
                job.callback(_repeat, Path(details["log"][0]))
        elif event in (LogEvent.JOB_FINISHED, LogEvent.JOB_ERROR):
            self._jobs.pop(details.get("job_id", details.get("jobid", -1)), ExitStack()).close()
        return record.levelno > logging.INFO and not self._explained()

    def _advance(self, rule_file: str) -> None:
        if (stage := _STAGE_OF.get(rule_file, -1)) > self._stage:
            self._stage, (name, *left) = stage, STAGES[stage:]
            then = f" (then {', '.join(left)})" if left else ""
            self._retitle(f"Stage {stage + 1} of {len(STAGES)}: {name}{then}")
