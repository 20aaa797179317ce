"""A stored law's C call beside acados' real-time iteration, on the host.

    python benchmarks/real_time_iteration.py results/cartpole_region results/quadcopter_region

A folder is named after an example or a plant, or is given as FOLDER=PROBLEM.yaml. Each controller
runs its own closed loops from the same feasible starts. README.md gives the method, and
says how to install acados.
"""

import ctypes
import sys
from pathlib import Path

import acados_solver
import numpy as np
from runs import header, problem_path, row

from kernelmpc import load
from kernelmpc.core import compiler
from kernelmpc.export.source import symbol_prefix
from kernelmpc.mpc.checks import check
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import Stream, nominal_unknowns
from kernelmpc.simulation.simulate import Runs

RUNS, REPEATS = 20, 3
SETTINGS = {
    "HPIPM, not condensed": ("PARTIAL_CONDENSING_HPIPM", 10**6),
    "HPIPM, 10 stages": ("PARTIAL_CONDENSING_HPIPM", 10),
    "HPIPM, 5 stages": ("PARTIAL_CONDENSING_HPIPM", 5),
    "qpOASES, fully condensed": ("FULL_CONDENSING_QPOASES", 1),
}
# Each call's argument waits for the last call's input, so the time is a latency.
HARNESS = """
#include <time.h>
#include "%(name)s.h"
double seconds(const double *z, long size) {
  %(name)s_real x[size], u[%(inputs)d] = {0};
  struct timespec began, ended;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &began);
  for (int call = 0; call < 1000; call++) {
    for (int i = 0; i < size; i++) x[i] = z[i] + 0 * u[0];
    %(name)s_control(x, u);
  }
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &ended);
  return (ended.tv_sec - began.tv_sec + 1e-9 * (ended.tv_nsec - began.tv_nsec)) / 1000;
}
"""


def law_seconds(folder: Path, name: str, inputs: int, states: np.ndarray) -> np.ndarray:
    """The time of the exported NAME_control at each state, at -O2."""
    name = symbol_prefix(name)
    files = {f.name: f.read_text("utf-8") for f in (folder / "export").glob(f"{name}.[ch]")}
    files["harness.c"] = HARNESS % {"name": name, "inputs": inputs}
    timed = compiler.build(files, ["-O2", "-ffp-contract=off"]).seconds
    timed.restype, timed.argtypes = ctypes.c_double, [ctypes.c_void_p, ctypes.c_long]
    return np.array([min(timed(z.ctypes.data, len(z)) for _ in range(REPEATS)) for z in states])


def iterated(
    reference: Reference[Mpc], solver: acados_solver.AcadosSolver, start: np.ndarray
) -> tuple[Runs, list[float]]:
    """A run under the real-time iteration, which is given the optimal first plan for free."""
    ocp, seconds = reference.mpc.ocp, []
    plan = reference.mpc.solve(start).batch.plans[0].copy()
    solver.reset()

    def policy(z: np.ndarray) -> np.ndarray:
        x, p = ocp.split(z)
        seconds.append(solver.step(plan, x[0], p[0]))
        u, plan[:] = ocp.inputs(plan[:1, ocp.nx :]), ocp.shifted(plan[None], p)[0]
        return u

    unknowns = nominal_unknowns(ocp.problem.model, reference.steps, 1)
    return reference.simulator.run(policy, start, unknowns, exact=True), seconds


def report(name: str, seconds: np.ndarray, cost: str, unsafe: np.ndarray) -> None:
    figures = 1e6 * np.nanmedian(seconds), 1e6 * np.nanmax(seconds)
    row(name, *(f"{t:.2g}" if t < 10 else round(t) for t in figures), cost, int(unsafe.sum()))


def compare(argument: str) -> None:
    folder, _, file = argument.partition("=")
    controller = load(Path(folder, "controller.json"))
    found = check(problem_path(file or controller.name))
    model, steps = found.problem.model, found.spec.verify.steps
    reference = Reference(
        Mpc(found.problem), steps, feasible_only=found.spec.verify.starts != "all"
    )
    starts, unknowns = (
        reference.starts(Stream(1), range(RUNS)),
        nominal_unknowns(model, steps, RUNS),
    )
    best = reference.simulator.run(reference.mpc.start(), starts, unknowns, exact=True).cost

    def judged(runs: list[Runs]) -> tuple[str, np.ndarray]:
        extra = np.concatenate([each.cost for each in runs]) / best - 1
        unsafe = np.concatenate([reference.breaks_limit(each).any((0, 2)) for each in runs])
        return f"{100 * max(np.nanmax(extra), 0):.1f} %", unsafe | np.isnan(extra)

    runs = reference.simulator.run(controller, starts, unknowns, exact=True)
    states = runs.states[:-1].reshape(-1, model.nz)
    seconds = law_seconds(Path(folder), controller.name, model.nu, states)
    report(f"{controller.name}: the law, {controller.law.points} points", seconds, *judged([runs]))
    for name, (qp, stages) in SETTINGS.items():
        solver = acados_solver.AcadosSolver(reference.mpc.ocp, real_time=True, qp=qp, stages=stages)
        repeats = [[iterated(reference, solver, z[None]) for z in starts] for _ in range(REPEATS)]
        # The least of the repeats leaves the operating system's interruptions out.
        seconds = np.min([[times for _, times in repeat] for repeat in repeats], axis=0)
        report(f"acados, {name}", seconds, *judged([run for run, _ in repeats[0]]))


if not acados_solver.installed():
    sys.exit("acados is not installed. README.md says how to install it.")
header("controller", "median [µs]", "worst [µs]", "largest extra cost", f"unsafe runs of {RUNS}")
for each in sys.argv[1:]:
    compare(each)
