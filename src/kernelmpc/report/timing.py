"""The paper's Table 1: time per call, on the states of the same closed loops."""

import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.api import Controller
from kernelmpc.export.compiled import CompiledLaw
from kernelmpc.native import compiler
from kernelmpc.reach.cases import Reference
from kernelmpc.reach.sampling import Stream
from kernelmpc.solver.warm import WarmSolver
from kernelmpc.solver.worker import Worker
from kernelmpc.spec.schema import DesignSpec

_RUNS, _STEPS = 3, 60
_PYTHON_CALLS, _C_CALLS = 100, 5000
# A law with a long tape is called fewer times, so that timing it does not hold up the run.
_SHORT_TAPE = 30


def _seconds(work: Callable[[], object], repeats: int) -> float:
    began = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - began) / repeats


def time_calls(reference: Reference, spec: DesignSpec, controller: Controller) -> dict[str, Array]:
    """Seconds per call at each state, for warm IPOPT, Python and C. NaN if not measured."""
    mpc, stream, samples = reference.mpc, Stream(spec.seed).child("design"), range(_RUNS)
    starts = reference.starts(stream, samples)
    runs = reference.simulator.run(
        mpc.start(), starts, reference.unknowns(stream, samples)[:, : _STEPS + 1]
    )
    plans = mpc.solve_cold(starts, mpc.batch(_RUNS), np.arange(_RUNS))
    loops = runs.states[:-1].transpose(1, 0, 2)
    worker = Worker(partial(WarmSolver, mpc.ocp, "ipopt"))
    solved = worker.map([(plan, loop) for plan, loop in zip(plans, loops, strict=True)])
    ipopt = [
        np.full(loops.shape[1] - 1, np.nan) if result is None else result[1] for result in solved
    ]
    states = np.nan_to_num(loops[:, 1:].reshape(-1, loops.shape[2]))
    tapes = [tape for tape in (controller.law.safety_filter, controller.law.projection) if tape]
    share = _SHORT_TAPE / (_SHORT_TAPE + sum(len(tape.steps) for tape in tapes))
    in_python, in_c = (math.ceil(share * calls) for calls in (_PYTHON_CALLS, _C_CALLS))
    python = [_seconds(partial(controller, z), in_python) for z in states]
    c = [np.nan] * len(states)
    if compiler.available():
        compiled = CompiledLaw(reference.problem, spec, controller.law)
        c = [_seconds(partial(compiled.chain, z, in_c), 1) / in_c for z in states]
    return {"ipopt": np.concatenate(ipopt), "python": np.array(python), "c": np.array(c)}
