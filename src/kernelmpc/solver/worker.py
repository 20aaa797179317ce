"""CasADi's solvers in a process of their own, so that one that hangs or crashes can be replaced."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any

import numpy as np

from kernelmpc.base.arrays import Array

Solve = Callable[..., Any]
SECONDS_PER_SOLVE = 120.0


def _serve(
    pipe: Connection, parents_end: Connection, make: Callable[[], Solve], seconds: float
) -> None:
    parents_end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    # Solvers print from C whatever their settings.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    solve = make()
    try:
        while True:
            for task in pipe.recv():
                # The kernel ends this process when time is up, even in C code and as an orphan.
                signal.setitimer(signal.ITIMER_REAL, seconds)
                pipe.send(solve(*task))
                signal.setitimer(signal.ITIMER_REAL, 0)
    except (EOFError, OSError):
        os._exit(0)


class Worker:
    """Runs the solver that `make` returns. The process starts at the first solve."""

    def __init__(self, make: Callable[[], Solve], seconds: float = SECONDS_PER_SOLVE) -> None:
        self._make, self._seconds, self._owner = make, seconds, os.getpid()
        self._running: tuple[BaseProcess, Connection] | None = None
        self._lock = threading.Lock()

    def _pipe(self) -> Connection:
        if self._running is None:
            # Forked, because a spawned process would run the job's script again.
            context = multiprocessing.get_context("fork")
            ours, theirs = context.Pipe()
            arguments = (theirs, ours, self._make, self._seconds)
            process = context.Process(target=_serve, args=arguments, daemon=True)
            process.start()
            theirs.close()
            self._running = process, ours
        return self._running[1]

    def close(self) -> None:
        if self._running is not None:
            process, pipe = self._running
            pipe.close()
            process.kill()
            process.join()
            self._running = None

    def __del__(self) -> None:
        if os.getpid() == self._owner:
            self.close()

    def map(self, tasks: list[tuple[Any, ...]]) -> list[Any]:
        """The solver's result for each tuple of arguments, or None where it hung or died."""
        with self._lock:
            return self._map(tasks)

    def _map(self, tasks: list[tuple[Any, ...]]) -> list[Any]:
        results: list[Any] = []
        while len(results) < len(tasks):
            try:
                pipe = self._pipe()
                pipe.send(tasks[len(results) :])
                while len(results) < len(tasks):
                    results.append(pipe.recv())
            except (EOFError, OSError):
                self.close()
                results.append(None)
        return results

    def solve(self, guesses: Array, x: Array, p: Array, *, near: bool) -> Array:
        """A `PlanSolver`'s plan for each row. It is NaN where the solver failed, hung or died."""
        plans = np.full_like(guesses, np.nan)
        # Fatrop has hung on values that are not finite.
        rows = np.flatnonzero(np.isfinite(guesses).all((1, 2)) & np.isfinite(np.c_[x, p]).all(1))
        for i, plan in zip(
            rows, self.map([(guesses[i], x[i], p[i], near) for i in rows]), strict=True
        ):
            plans[i] = np.nan if plan is None else plan
        plans[~np.isfinite(plans).all((1, 2))] = np.nan
        return plans


class WorkerBatch:
    """The interface of `LaneBatch` over a worker, for machines without a compiler."""

    def __init__(
        self, worker: Worker, plans: Array, shift: Callable[[Array, Array], Array]
    ) -> None:
        self._worker, self._plans, self._shift = worker, plans, shift

    def plans(self, rows: Array) -> Array:
        return self._plans[rows]

    def set_plans(self, rows: Array, plans: Array) -> None:
        self._plans[rows] = plans

    def copy_from(self, rows: Array, other: "WorkerBatch", other_rows: Array) -> None:
        self._plans[rows] = other._plans[other_rows]

    def solve(self, x: Array, p: Array, wanted: Array, *, warm: bool) -> Array:
        guesses = self._shift(self._plans, p) if warm else self._plans
        guesses[:, 0, : x.shape[1]] = x
        guesses[~wanted] = np.nan
        self._plans = self._worker.solve(guesses, x, p, near=warm)
        return self._plans[:, 0, x.shape[1] :].copy()
