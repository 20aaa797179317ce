"""Calling CasADi's solvers, and a process of their own for those that can hang or crash.

That process runs this file as a script, so it imports nothing of kernelmpc.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import weakref
from contextlib import suppress

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Vectors = dict[str, NDArray[np.float64]]
# A solver's outputs by name, or None if it failed, and the CPU seconds that it took.
Outcome = tuple[Vectors | None, float]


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


def _stop(process: subprocess.Popen[bytes]) -> None:
    with suppress(OSError), process:
        process.kill()


class Worker:
    """`call` in another process, which is replaced if it dies or a solve takes over `seconds`."""

    def __init__(self, solver: ca.Function, seconds: float) -> None:
        self._setup, self._lock = pickle.dumps((solver.serialize(), seconds)), threading.Lock()
        self.process: subprocess.Popen[bytes] | None = None

    def __call__(self, given: Vectors) -> Outcome:
        with self._lock:
            request, pipe = pickle.dumps(given), subprocess.PIPE
            if self.process is None:
                self.process = subprocess.Popen([sys.executable, __file__], stdin=pipe, stdout=pipe)
                self._close = weakref.finalize(self, _stop, self.process)
                request = self._setup + request
            assert self.process.stdin and self.process.stdout
            try:
                self.process.stdin.write(request)
                self.process.stdin.flush()
                outcome: Outcome = pickle.load(self.process.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                self._close()
                self.process, outcome = None, (None, np.nan)
            return outcome


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Solvers print from C whatever their settings.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    with suppress(EOFError, OSError):
        text, seconds = pickle.load(sys.stdin.buffer)
        solver = ca.Function.deserialize(text)
        while True:
            given = pickle.load(sys.stdin.buffer)
            # The kernel ends this process when time is up, even in C code and as an orphan.
            signal.setitimer(signal.ITIMER_PROF, seconds)
            pickle.dump(call(solver, given), answers)
            signal.setitimer(signal.ITIMER_PROF, 0)
            answers.flush()


if __name__ == "__main__":
    _serve()
