"""Starting a rule's script, and passing what it says to the terminal and to its log."""

import atexit
import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from queue import Empty, LifoQueue
from typing import Any, TextIO

from kernelmpc.base.progress import say, working
from kernelmpc.workflow.server import END

# One thread for linear algebra, so that no result depends on the number of cores.
_ENVIRONMENT = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
_idle: "LifoQueue[subprocess.Popen[str]]" = LifoQueue()


def _server() -> "subprocess.Popen[str]":
    """An idle server, or a new one."""
    with suppress(Empty):
        while (server := _idle.get_nowait()).poll() is not None:
            server.communicate()
        return server
    return subprocess.Popen(
        # -P keeps the user's files from hiding Python's own modules.
        [sys.executable, "-P", "-u", "-m", "kernelmpc.workflow.server"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=os.environ | _ENVIRONMENT | {"PYTHONIOENCODING": "utf-8:backslashreplace"},
        encoding="utf-8",
        errors="replace",
    )


@atexit.register
def _close_servers() -> None:
    """They would end anyway. Waiting for them makes their time and memory count as ours."""
    while not _idle.empty():
        _idle.get().communicate()


def _relay(description: dict[str, Any], log: TextIO) -> tuple[int, int]:
    """The job's exit status and its peak memory in MB."""
    server = _server()
    assert server.stdin and server.stdout
    print(json.dumps(description), file=server.stdin, flush=True)
    for line in server.stdout:
        if line.startswith(END):
            _idle.put(server)
            _, status, megabytes = line.split()
            return int(status), int(megabytes)
        if line := line.rstrip():
            say(line)
            print(line, file=log, flush=True)
    return server.wait() or 1, 0


def run_script(script: Path, job: dict[str, Any], log: Path) -> bool:
    """Run a script on the job that `workflow.job` will read, and tell whether it succeeded."""
    wildcards = ", ".join(f"{name} {value}" for name, value in job["wildcards"].items())
    title = f"{script.stem} ({wildcards})" if wildcards else script.stem
    started = time.monotonic()
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("w", encoding="utf-8") as file, working(title):
        print(f"{title}, started {time.ctime()}", file=file, flush=True)
        status, megabytes = _relay(job | {"script": str(script)}, file)
        seconds = time.monotonic() - started
        usage = f"{seconds:.1f} s, {job['threads']} thread(s), {megabytes} MB"
        print(f"{f'Failed with status {status}' if status else 'Done'}: {usage}", file=file)
    if status not in (0, 1, 130):
        hint = " It may have run out of memory." * (status == -9)
        say(f"Error: {title} ended with status {status}.{hint} Its log is {log}")
    return status == 0


def failures_in(folder: Path, since: float) -> list[str]:
    """What the jobs that failed after a given time said, with the paths of their logs."""
    found = []
    for log in sorted(folder.rglob("*.log")):
        lines = log.read_text("utf-8", "replace").splitlines()
        if log.stat().st_mtime >= since and lines and not lines[-1].startswith("Done"):
            found.append("\n".join([f"From {log}:", *lines[-20:]]))
    return found
