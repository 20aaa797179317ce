"""The batch solver's CPU time: to compile, to tell feasible starts, and along closed loops.

python benchmarks/batch_solver.py [PROBLEM ...]

Set KERNELMPC_CACHE to an empty folder, or the time to compile is that of loading.
Compiling counts all child processes. A cold solve tries all of its guesses. A whole run is one of
a batch of closed loops, with its cold solve, its disturbances and the simulation of the plant.
"""

import os
import sys
import time
from collections.abc import Callable

import numpy as np
from runs import header, problem_path, row

from kernelmpc.mpc.checks import check
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.simulation.sampling import Stream, draw_unknowns
from kernelmpc.simulation.simulate import Simulator

STARTS, RUNS = 1024, 256
PROBLEMS = (
    "pendulum cartpole_region quadcopter_region chen_allgower_region reactor_region ballbeam "
    "balancer levitator vandevusse evaporator hotend woodberry tclab"
)


def microseconds(work: Callable[[], object], rows: int) -> int:
    """For each row, as the lesser of two tries. The first may have to compile."""
    times = []
    for _ in range(2):
        began = time.thread_time()
        work()
        times.append(time.thread_time() - began)
    return round(1e6 * min(times) / rows)


def measure(name: str) -> None:
    before, found = os.times(), check(problem_path(name))
    problem, steps = found.problem, found.spec.verify.steps
    mpc, simulator = Mpc(problem), Simulator(problem)
    z = problem.starts(np.random.default_rng(0).random((STARTS, problem.model.nz)))
    feasible = mpc.feasible(z)
    good, bad = z[feasible][:RUNS], z[~feasible]
    unknowns = draw_unknowns(problem.model, steps, Stream(0), range(len(good)))
    cold = microseconds(lambda: mpc(good), len(good))
    refused = microseconds(lambda: mpc.feasible(bad), len(bad)) if len(bad) > 50 else "-"

    assert mpc.lanes
    mpc.lanes.iterations[:] = 0
    loop = microseconds(lambda: simulator.run(mpc.start(), good, unknowns), len(good))
    iterations = mpc.lanes.iterations[0] / (2 * len(good) * steps)
    compiling = sum(os.times()[2:4]) - sum(before[2:4])
    share, cells = f"{1 - feasible.mean():.0%}", (refused, cold, steps, loop, f"{iterations:.2f}")
    row(name, f"{compiling:.1f}", share, *cells, mpc.counts["fallback"])


header(
    *("problem", "compiling [s]", "infeasible", "telling so [µs]", "cold solve [µs]"),
    *("steps", "whole run [µs]", "iterations in a step", "to IPOPT"),
)
for each in sys.argv[1:] or PROBLEMS.split():
    measure(each)
