"""The limits between the samples of a continuous plant. No risk is claimed for them."""

import casadi as ca
import numpy as np

from kernelmpc.certify.bench import Bench
from kernelmpc.core.arrays import Array
from kernelmpc.model.equations import column
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.closed_loop import as_written
from kernelmpc.simulation.judge import violations
from kernelmpc.simulation.records import Between
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.simulate import Simulator

# In fifths of a step, no mode of up to four periods in a step can hide.
_INSTANTS = 4


def look_between(
    reference: Reference, bench: Bench, cases: Cases, unknowns: Array
) -> Between | None:
    """Repeat runs that keep their limits at the samples, and look at some instants in each step.

    Returns:
        None if there is nothing to look at: the plant is discrete, or its states have no limits.
    """
    if not (
        bench.problem.model.is_continuous and (limits := bench.problem.limits("state", "mixed"))
    ):
        return None
    loop = bench.loop(as_written(bench.problem, instants=_INSTANTS))
    instants, g = ca.horzsplit(loop.signals["between"]), column(limit.g for limit in limits)

    def largest(before: ca.SX) -> ca.SX:
        for truth in instants:
            before = ca.fmax(before, loop.at(g, truth))
        return before

    loop.carry(-np.inf, largest, len(limits))
    policy = bench.policy(cases.start)
    runs = Simulator(bench.problem, loop).run(policy, cases.start, unknowns, record=0)
    worst = runs.final[:, -len(limits) :]
    broken = np.flatnonzero((worst > 0).any(1))
    broken = broken[reference.counts(cases.start[broken])]
    found = violations([limit.label for limit in limits], cases.start[broken], worst[broken])
    return Between(runs=len(cases), instants=len(instants), worst=found)
