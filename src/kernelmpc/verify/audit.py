"""A sample of the run's solves, cold and warm, held against IPOPT."""

from typing import Any

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.mpc.guesses import guesses
from kernelmpc.mpc.solver import Mpc
from kernelmpc.reach.cases import Reference
from kernelmpc.reach.sampling import Stream

# In units of an input's scale.
TOLERANCE = 1e-5
_FLAT_TOLERANCE, _COST_TOLERANCE = 1e-3, 1e-6
_RUNS, _LATER_STEPS = 12, 3


class AuditedRun:
    """A policy that acts as the MPC does, and has IPOPT repeat the solves at some steps.

    A solve is sound if IPOPT, started in the same way, finds the same input. If IPOPT finds another
    minimum, the solve is sound only if IPOPT accepts its plan too, and at no higher cost.
    """

    def __init__(self, mpc: Mpc, steps: set[int], records: list[dict[str, Any]]) -> None:
        self._mpc, self._run, self._steps, self._records = mpc, mpc.start("insist"), steps, records
        self._step = 0
        self._plans = np.zeros(0)

    def __call__(self, z: Array) -> Array:
        u = self._run(z)
        plans = self._run.batch.plans(np.arange(len(z)))
        if self._step in self._steps:
            self._compare(z, u, plans)
        self._step, self._plans = self._step + 1, plans
        return u

    def _compare(self, z: Array, u: Array, plans: Array) -> None:
        mpc, ocp, warm = self._mpc, self._mpc.ocp, self._step > 0
        x, p = ocp.split(z)
        if warm:
            theirs = mpc.ipopt.solve(ocp.shifted(self._plans, p), x, p, near=True)
        else:
            theirs = mpc.by_ipopt(z, guesses(ocp, z))

        def error(other: Array) -> Array:
            return np.abs(ocp.inputs(other[:, 0, ocp.nx :]) - u)

        agrees = np.all(error(theirs) <= TOLERANCE * ocp.u_scale, axis=1)
        again = mpc.ipopt.solve(np.where(agrees[:, None, None], np.nan, plans), x, p, near=True)
        accepted = np.all(error(again) <= _FLAT_TOLERANCE * ocp.u_scale, axis=1)
        cost, their_cost = ocp.assess(again, p)[0], ocp.assess(theirs, p)[0]
        dearer = cost > their_cost + _COST_TOLERANCE * (1 + np.abs(their_cost))
        for i in np.flatnonzero(np.isfinite(u).all(1)):
            if agrees[i]:
                outcome = "agrees"
            elif accepted[i] and not dearer[i]:
                outcome = "no_worse"
            else:
                outcome = "unchecked" if np.isnan(their_cost[i]) and np.isnan(cost[i]) else "fails"
            size = float(error(theirs)[i].max())
            self._records.append({"outcome": outcome, "warm": warm, "error": size, "state": z[i]})


def summarise(mpc: Mpc, records: list[dict[str, Any]]) -> dict[str, Any]:
    """The audit's record. It passes if no solve fails and IPOPT could check most of them."""
    outcomes = [record["outcome"] for record in records]
    counts = {name: outcomes.count(name) for name in ("agrees", "no_worse", "unchecked", "fails")}
    errors = [record["error"] for record in records if record["outcome"] == "agrees"]
    failure = None
    if counts["fails"]:
        first = records[outcomes.index("fails")]
        failure = (
            f"{counts['fails']} of {len(records)} solves differ from IPOPT's, first a "
            f"{'warm' if first['warm'] else 'cold'} one at {mpc.problem.model.show(first['state'])}"
        )
    elif 2 * counts["unchecked"] >= len(records):
        failure = (
            f"IPOPT could check only {len(records) - counts['unchecked']} of {len(records)} solves"
        )
    return {
        "passed": failure is None,
        "solver": mpc.solver,
        "cold": sum(not record["warm"] for record in records),
        "warm": sum(record["warm"] for record in records),
        **counts,
        "max_input_error": max(errors, default=None),
        "failure": failure,
    }


def audit(reference: Reference, seed: int, box_states: Array) -> dict[str, Any]:
    """Audit closed loops from the initial set and, under `scope: hull`, from the boxes."""
    stream, records = Stream(seed).child("audit"), list[dict[str, Any]]()
    starts = np.r_[reference.starts(stream, range(_RUNS)), box_states[:_RUNS]]
    # Constraints are mostly active early on.
    later = stream.child("steps").uniform(range(_LATER_STEPS), 1)[:, 0] ** 2 * reference.steps
    policy = AuditedRun(reference.mpc, {0, 1, *later.astype(int).tolist()}, records)
    reference.plant.run(policy, starts, reference.unknowns(stream, range(len(starts))))
    return summarise(reference.mpc, records)
