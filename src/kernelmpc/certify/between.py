"""The limits between the samples of a continuous plant. No risk is claimed for them."""

import casadi as ca
import numpy as np

from kernelmpc.certify.bench import Bench
from kernelmpc.core.arrays import Array
from kernelmpc.model.equations import column
from kernelmpc.simulation.cases import Cases, Reference
from kernelmpc.simulation.judge import violations
from kernelmpc.simulation.records import Between
from kernelmpc.simulation.simulate import Simulator


def look_between(
    reference: Reference, bench: Bench, cases: Cases, unknowns: Array
) -> Between | None:
    """Repeat runs that keep their limits at the samples, and look at some instants in each step.

    Returns:
        None if there is nothing to look at: the plant is discrete, or its states have no limits.
    """
    loop, limits = bench.loop(), bench.problem.limits("state", "mixed")
    if "between" not in loop.signals or not limits:
        return None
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
