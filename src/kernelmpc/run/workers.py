"""Runs the rules' scripts in a few processes that live as long as the run.

Snakemake starts a new Python for each `script:`. Importing the library and building the MPC take
longer than most of our jobs do, so a worker does both once (docs/workflow.md has the times).

A worker reads pickled jobs from its standard input. It answers with all that the job prints, and
with lines that start with `_MARK` and hold JSON: the open tasks, and last the job's `Outcome`.
"""

import atexit
import gc
import json
import os
import pickle
import queue
import resource
import runpy
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NoReturn

from kernelmpc.core.errors import KernelMpcError, Key, ProblemError
from kernelmpc.core.progress import forward_tasks, say, working

_MARK = "\0"
# One thread for linear algebra, so that no result depends on the number of cores.
_ENVIRONMENT = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
# Otherwise glibc keeps the memory that each thread has freed for that thread alone.
_ENVIRONMENT["MALLOC_ARENA_MAX"] = "1"
# A worker that has grown past this many MB is replaced, so that jobs' leftovers do not add up.
_RETIREMENT = 400
# In seconds. A worker ends when its input is closed, unless it is stuck in a library's C code.
_PATIENCE = 5


@dataclass(frozen=True)
class Outcome:
    """How a job ended. `error` says why it failed, and `key` is the key of the file to blame."""

    megabytes: int = 0
    error: str | None = None
    key: Key | None = None


class _Worker:
    def __init__(self) -> None:
        self.busy = False
        self.process = subprocess.Popen(
            # -P keeps the user's files from hiding Python's own modules.
            [sys.executable, "-P", "-u", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | _ENVIRONMENT | {"PYTHONIOENCODING": "utf-8:backslashreplace"},
        )

    def send(self, request: object) -> None:
        assert self.process.stdin
        with suppress(BrokenPipeError):
            self.process.stdin.write(pickle.dumps(request))
            self.process.stdin.flush()

    def run(self, script: Path, job: SimpleNamespace, hear: Callable[[str], None]) -> Outcome:
        assert self.process.stdout
        self.send((Path.cwd(), script, job))
        with ExitStack() as tasks:
            for line in self.process.stdout:
                text, marked, message = line.decode(errors="replace").rstrip().partition(_MARK)
                if text:
                    hear(text)
                if marked and isinstance(content := json.loads(message), dict):
                    return Outcome(**content)
                if marked:
                    tasks.close()
                    for title in content:
                        tasks.enter_context(working(title))
        if (status := self.process.wait()) == -signal.SIGINT:
            return Outcome(error="")
        killed = " It may have run out of memory. The same command resumes the run."
        hint = killed if status == -signal.SIGKILL else ""
        return Outcome(error=f"{script.stem} ended with status {status}.{hint}")

    def close(self) -> None:
        """Waiting for the process makes its time and memory count as the run's."""
        assert self.process.stdin and self.process.stdout
        with suppress(BrokenPipeError):
            self.process.stdin.close()
        self.process.stdout.close()
        try:
            self.process.wait(_PATIENCE)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


_workers: list[_Worker] = []
_lock = threading.Lock()


def start(prepare: Callable[[], None]) -> None:
    """Start one more worker ahead of its first job, and let it call `prepare` meanwhile."""
    with _lock:
        _workers.append(worker := _Worker())
        worker.send(prepare)


def _take() -> _Worker:
    """The oldest idle worker, since it has built the most."""
    with _lock:
        idle = (worker for worker in _workers if not worker.busy and worker.process.poll() is None)
        if not (worker := next(idle, None)):
            _workers.append(worker := _Worker())
        worker.busy = True
        return worker


def _retire(worker: _Worker) -> None:
    with _lock:
        _workers.remove(worker)
    worker.close()


@atexit.register
def close() -> None:
    with _lock:
        while _workers:
            _workers.pop().close()


def run_script(
    script: Path, job: SimpleNamespace, log: Path, locate: Callable[[ProblemError], str] = str
) -> bool:
    """Run a script, pass what it says to the user and to its log, and tell whether it succeeded.

    Args:
        job: becomes the script's global `snakemake`.
        locate: words a fault in the problem file, with its line.
    """
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("w", encoding="utf-8", buffering=1) as file:

        def hear(line: str) -> None:
            say(line)
            print(line, file=file)

        print(f"{script.stem}, started {time.ctime()}", file=file)
        started, worker = time.monotonic(), _take()
        outcome = worker.run(script, job, hear)
        if outcome.error is None and outcome.megabytes < _RETIREMENT:
            worker.busy = False
        else:
            _retire(worker)
        if outcome.key is not None:
            hear(f"Error: {locate(ProblemError(tuple(outcome.key), str(outcome.error)))}")
        elif outcome.error:
            hear(f"Error: {outcome.error}")
        usage = f"{time.monotonic() - started:.2f} s, {job.threads} thread(s)"
        result = "Done" if outcome.error is None else "Failed"
        print(f"{result}: {usage}, {outcome.megabytes} MB", file=file)
    return outcome.error is None


# The rest of this file runs in the worker.


def _send(content: Any) -> None:
    print(f"{_MARK}{json.dumps(content)}\n", end="")


def _execute(folder: Path, script: Path, job: SimpleNamespace) -> Outcome:
    error, key = None, None
    try:
        os.chdir(folder)
        runpy.run_path(str(script), {"snakemake": job})
    except ProblemError as fault:
        error, key = fault.cause, fault.key
    except (KernelMpcError, OSError) as fault:
        error = str(fault)
    except Exception as fault:
        traceback.print_exc()
        error = f"{script.stem} failed with {fault!r}. This is a fault of kernelmpc."
    return Outcome(_peak_megabytes(), error, key)


def _peak_megabytes() -> int:
    # On Linux, ru_maxrss starts from the size of the parent, which may be a large notebook.
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) >> 10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak >> (20 if sys.platform == "darwin" else 10)


def _receive(descriptor: int, jobs: "queue.SimpleQueue[Any]") -> NoReturn:
    """Ends the worker with the run, even in a job, so that it writes into no later run."""
    with suppress(EOFError, pickle.UnpicklingError), os.fdopen(descriptor, "rb") as pipe:
        while True:
            jobs.put(pickle.load(pipe))
    os._exit(0)


def _serve() -> NoReturn:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_receive, args=(os.dup(0), jobs), daemon=True).start()
    # No compiler that a job starts may read the next job.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    forward_tasks(_send)
    while True:
        if callable(request := jobs.get()):
            # A fifth of the time of importing goes to searching the new modules for garbage.
            gc.disable()
            with suppress(Exception):
                request()
            gc.enable()
        else:
            _send(asdict(_execute(*request)))


if __name__ == "__main__":
    _serve()
