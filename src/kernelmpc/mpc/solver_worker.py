"""Calling CasADi's solvers, and a process of their own for those that can hang or crash."""

import os
import signal
import time
from contextlib import suppress

import casadi as ca
import numpy as np
from loky import BrokenProcessPool, ProcessPoolExecutor
from numpy.typing import NDArray

Vectors = dict[str, NDArray[np.float64]]
# A solver's outputs by name, or None if it failed, and the CPU seconds that it took.
Outcome = tuple[Vectors | None, float]
# A process that has no solve for so many seconds ends, as it must if its parent was killed.
_IDLE = 30
# In such a process, its solver.
_solvers: list[ca.Function] = []


def call(solver: ca.Function, given: Vectors) -> Outcome:
    """One call of an `nlpsol` in this process. Inputs that are not `given` are zero."""
    inputs = {name: np.zeros(solver.nnz_in(name)) + given.get(name, 0) for name in solver.name_in()}
    found = {name: np.zeros(solver.nnz_out(name)) for name in solver.name_out()}
    # A buffer keeps Python's conversions out of the time.
    buffer, solve = solver.buffer()
    for setter, arrays in ((buffer.set_arg, inputs), (buffer.set_res, found)):
        for i, array in enumerate(arrays.values()):
            setter(i, array.data)
    began = time.thread_time()
    with suppress(RuntimeError):
        solve()
        seconds, statistics = time.thread_time() - began, buffer.stats()
        if statistics["return_status"] == "NonIpopt_Exception_Thrown":
            # IPOPT has swallowed a Ctrl-C.
            raise KeyboardInterrupt
        if statistics["success"] and np.isfinite(found["x"]).all():
            return found, seconds
    return None, np.nan


def _set_up(text: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Solvers print from C whatever their settings.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    _solvers.append(ca.Function.deserialize(text))


def _call_within(seconds: float, given: Vectors) -> Outcome:
    # The kernel ends this process when time is up, even in C code.
    signal.setitimer(signal.ITIMER_PROF, seconds)
    outcome = call(_solvers[0], given)
    signal.setitimer(signal.ITIMER_PROF, 0)
    return outcome


class Worker:
    """`call` in another process, which is replaced if it dies or a solve takes over `seconds`."""

    def __init__(self, solver: ca.Function, seconds: float) -> None:
        self._text, self._seconds = solver.serialize(), seconds
        self._pool = self._new_pool()

    def _new_pool(self) -> ProcessPoolExecutor:
        # The user's files must not hide Python's own modules.
        env = {"PYTHONSAFEPATH": "1"}
        return ProcessPoolExecutor(
            1, timeout=_IDLE, initializer=_set_up, initargs=[self._text], env=env
        )

    def __call__(self, given: Vectors) -> Outcome:
        try:
            outcome: Outcome = self._pool.submit(_call_within, self._seconds, given).result()
        except BrokenProcessPool:
            self._pool, outcome = self._new_pool(), (None, np.nan)
        return outcome
