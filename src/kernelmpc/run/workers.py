"""Runs the rules' scripts in a few processes that live as long as the run.

Importing the library and building the MPC take longer than most of our jobs do, so a worker does
both once. Each worker is a pool of its own, so that a job can go to the one that has built the
most. It prints into the job's log, which the run reads out to the user.
"""

import atexit
import gc
import os
import resource
import runpy
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import NoReturn, TypeVar

from loky import BrokenProcessPool, ProcessPoolExecutor

from kernelmpc.core import progress
from kernelmpc.core.errors import KernelMpcError, Key, ProblemError

T = TypeVar("T")
# One thread for linear algebra, so that no result depends on the number of cores.
_ENVIRONMENT = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
# Otherwise glibc keeps the memory that each thread has freed for that thread alone.
_ENVIRONMENT["MALLOC_ARENA_MAX"] = "1"
# For all that a pool starts: the user's files hide none of Python's modules, and nobody complains
# of what a killed run leaves.
_FOR_HELPERS = {"PYTHONSAFEPATH": "1", "PYTHONWARNINGS": "ignore:resource_tracker"}
_ENVIRONMENT |= {"PYTHONIOENCODING": "utf-8:backslashreplace", "PYTHONUNBUFFERED": "1"}
_ENVIRONMENT["PYTHONSAFEPATH"] = "1"
# How often a job's log is read, and a worker looks whether the run is alive, in seconds.
_GLANCE = 0.2
# Set once the user has stopped the run. A worker's end is then no news.
interrupted = threading.Event()
# A pool replaces a worker in which jobs' leftovers have added up, and need not say so.
warnings.filterwarnings("ignore", category=UserWarning, module="loky")


@dataclass(frozen=True)
class Outcome:
    """How a job ended.

    Attributes:
        usage: its CPU time, and the peak memory of its process.
        error: why it failed, if it did.
        key: the key of the problem file that is to blame.
        lasting: whether it would fail again, as it need not after a kill or on a full disk.
    """

    usage: str = ""
    error: str | None = None
    key: Key | None = None
    lasting: bool = False


@dataclass(eq=False)
class _Worker:
    pool: ProcessPoolExecutor
    prepared: "Future[None]"
    busy: bool = False


_workers: list[_Worker] = []
_lock = threading.RLock()


def start(prepare: Callable[[], None] | None = None) -> _Worker:
    """Start one more worker ahead of its first job, and let it call `prepare` meanwhile."""
    with _lock:
        # The helpers that a pool starts have our environment, and not the workers'.
        added = {name: value for name, value in _FOR_HELPERS.items() if name not in os.environ}
        os.environ.update(added)
        pool = ProcessPoolExecutor(1, initializer=_set_up, initargs=[os.getpid()], env=_ENVIRONMENT)
        _workers.append(worker := _Worker(pool, pool.submit(_prepare, prepare)))
        for name in added:
            del os.environ[name]
        return worker


def _take() -> _Worker:
    """The oldest idle worker, since it has built the most."""
    with _lock:
        worker = next((worker for worker in _workers if not worker.busy), None) or start()
        worker.busy = True
        return worker


def close(*chosen: _Worker) -> None:
    """End some workers, or all. Waiting for them makes their time and memory count as the run's."""
    with _lock:
        for worker in [worker for worker in _workers if worker in chosen or not chosen]:
            _workers.remove(worker)
            worker.pool.shutdown(kill_workers=worker.busy or not worker.prepared.done())


def _read_out(log: Path, job: "Future[T]", hear: Callable[[str], None]) -> T:
    """Pass on each line that a job adds to its log after the first, and return its result."""
    with log.open("rb") as file:
        file.readline()
        done, rest = False, b""
        while not done:
            done = bool(wait([job], _GLANCE).done)
            *lines, rest = (rest + file.read() + b"\n" * done).split(b"\n")
            for line in filter(None, lines):
                hear(line.decode(errors="replace"))
    return job.result()


def run_script(
    script: Path,
    job: SimpleNamespace,
    log: Path,
    locate: Callable[[ProblemError], str] = str,
    hear: Callable[[str], None] = progress.say,
) -> Outcome:
    """Run a script in a worker.

    Args:
        script: the file to run.
        job: becomes the script's global `snakemake`.
        log: gets all that the script prints, and last its time and memory.
        locate: words a fault in the problem file, with its line.
        hear: is given each line that the script prints, and its error.
    """
    log.parent.mkdir(parents=True, exist_ok=True)
    log.write_text(f"{script.stem}, started {time.ctime()}\n", "utf-8")
    started, worker = time.monotonic(), _take()
    try:
        running = worker.pool.submit(_execute, Path.cwd(), script, job, log)
        outcome = _read_out(log, running, hear)
    except BrokenProcessPool:
        hint = "It may have run out of memory. The same command resumes the run."
        outcome = Outcome(error=f"the process of {script.stem} was killed. {hint}")
    if outcome.key is not None:
        outcome = Outcome(error=locate(ProblemError(outcome.key, str(outcome.error))), lasting=True)
    usage = f"{time.monotonic() - started:.2f} s, {job.threads} thread(s){outcome.usage}"
    if outcome.error is None:
        worker.busy, ending = False, f"Done: {usage}"
    else:
        close(worker)
        ending = f"Error: {outcome.error}\nFailed: {usage}"
        if not interrupted.is_set():
            hear(f"Error: {outcome.error}")
    with log.open("a", encoding="utf-8") as file:
        print(ending, file=file)
    return outcome


# The rest of this file runs in the worker.


def _set_up(run: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Taking the library apart would cost as long as a job.
    atexit.register(os._exit, 0)
    progress.hidden.set()
    _print_into(Path(os.devnull))
    threading.Thread(target=_end_with, args=(run,), daemon=True).start()


def _end_with(run: int) -> NoReturn:
    """A worker that outlived a killed run would write into the next."""
    while os.getppid() == run:
        time.sleep(_GLANCE)
    os._exit(0)


def _print_into(path: Path) -> None:
    """By file descriptors, which the solvers' C code and the compiler use too."""
    with path.open("ab") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)


def _prepare(prepare: Callable[[], None] | None) -> None:
    # A fifth of the time of importing goes to searching the new modules for garbage.
    gc.disable()
    with suppress(Exception):
        if prepare:
            prepare()
    gc.freeze()
    gc.enable()


def _execute(folder: Path, script: Path, job: SimpleNamespace, log: Path) -> Outcome:
    error, key, lasting, before = None, None, False, sum(os.times()[:4])
    try:
        os.chdir(folder)
        _print_into(log)
        runpy.run_path(str(script), {"snakemake": job})
    except ProblemError as fault:
        error, key = fault.cause, fault.key
    except (KernelMpcError, OSError) as fault:
        error = str(fault)
    except Exception as fault:
        traceback.print_exc()
        error, lasting = f"{script.stem} failed with {fault!r}. This is a fault of kernelmpc.", True
    usage = f", {sum(os.times()[:4]) - before:.2f} CPU s, {_peak_megabytes()} MB"
    return Outcome(usage, error, key, lasting)


def _peak_megabytes() -> int:
    # On Linux, ru_maxrss starts from the size of the parent, which may be a large notebook.
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) >> 10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak >> (20 if sys.platform == "darwin" else 10)
