"""The paper's Table 1: time per call, on the states of one closed loop."""

import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from kernelmpc.core import compiler
from kernelmpc.core.arrays import Array
from kernelmpc.core.controller import Controller
from kernelmpc.export.compiled import CompiledLaw
from kernelmpc.model.schema import DesignSpec
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.mpc.solver_warm import time_solves
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import Stream

_STEPS, _PYTHON_CALLS, _C_CALLS = 20, 100, 5000
# A law with a long tape is called fewer times, so that timing it does not hold up the run.
_SHORT_TAPE = 30


def _seconds(work: Callable[[], object], repeats: int) -> float:
    began = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - began) / repeats


def time_calls(
    reference: Reference[Mpc], spec: DesignSpec, controller: Controller
) -> dict[str, Array]:
    """Seconds per call at each state, for warm IPOPT, Python and C. NaN if not measured."""
    stream, law = Stream(spec.seed).child("design"), controller.law
    start, unknowns = reference.starts(stream, range(1)), reference.unknowns(stream, range(1))
    loop = reference.simulator.run(reference.mpc.start(), start, unknowns[:, :_STEPS]).states[:, 0]
    ipopt, states = time_solves(reference.mpc, "ipopt", loop[None])[0], np.nan_to_num(loop[1:])

    tapes = [tape for tape in (law.safety_filter, law.projection) if tape]
    share = _SHORT_TAPE / (_SHORT_TAPE + sum(len(tape.steps) for tape in tapes))
    in_python, in_c = (math.ceil(share * calls) for calls in (_PYTHON_CALLS, _C_CALLS))
    # The first call, here and in C, prepares the later ones.
    controller(states[0])
    python = [_seconds(partial(controller, z), in_python) for z in states]
    c = [np.nan] * len(states)
    if compiler.available():
        compiled = CompiledLaw(reference.problem, spec, law)
        compiled.chain(states[0], 1)
        c = [_seconds(partial(compiled.chain, z, in_c), 1) / in_c for z in states]
    return {"ipopt": ipopt, "python": np.array(python), "c": np.array(c)}
