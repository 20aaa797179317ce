"""A sample of the run's solves, cold and warm, held against IPOPT."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.shape import has_kinks
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.mpc.solver_guesses import guesses
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import Stream

# In units of an input's scale.
TOLERANCE = 1e-5
_FLAT_TOLERANCE, _COST_TOLERANCE = 1e-3, 1e-6
_RUNS, _LATER_STEPS = 12, 3
# The audit fails beyond these shares: of the runs, that a poorer minimum costs their whole
# allowance, and of the solves, that are no minimum at all. A kink leaves a few of those.
_POOR_RUNS, _INEXACT_SOLVES = 0.2, 0.25


class Audit(TypedDict):
    """audit.json. It counts the solves by start and by `Solve.outcome`.

    Attributes:
        runs: each audited run's `cost`, and the largest `loss` of its solves.
    """

    passed: bool
    solver: str
    cold: int
    warm: int
    agrees: int
    no_worse: int
    poorer: int
    unchecked: int
    fails: int
    max_input_error: float | None
    runs: dict[str, list[float]]
    failure: str | None


@dataclass(frozen=True)
class Solve:
    """One solve that IPOPT has repeated.

    Attributes:
        outcome: it `agrees` if IPOPT, started in the same way, finds the same input. Otherwise it
            is `no_worse` than IPOPT's plan, or a `poorer` minimum, or it `fails`: it is dearer, and
            IPOPT does not accept it as a minimum either. It is `unchecked` if IPOPT fails,
            and the plan obeys the plant.
        error: the distance from IPOPT's input, in the user's units.
        loss: what IPOPT's plan would save. It is infinite for a plan that is unsound.
    """

    outcome: str
    warm: bool
    error: float
    state: Array
    run: int
    loss: float


class AuditedRun:
    """A policy that acts as the MPC does, and has IPOPT repeat the `solves` at some steps."""

    def __init__(self, mpc: Mpc, steps: set[int]) -> None:
        self._mpc, self._run, self._steps = mpc, mpc.start("insist"), steps
        self._step, self._plans = 0, np.zeros(0)
        self.solves: list[Solve] = []

    def __call__(self, z: Array) -> Array:
        u, before = self._run(z), self._plans
        if {self._step, self._step + 1} & self._steps:
            self._plans = self._run.plans(z)
        if self._step in self._steps:
            self._compare(z, u, before)
        self._step += 1
        return u

    def _compare(self, z: Array, applied: Array, before: Array) -> None:
        mpc, ocp, plans, warm = self._mpc, self._mpc.ocp, self._plans, self._step > 0
        (x, p), u = ocp.split(z), ocp.inputs(plans[:, 0, ocp.nx :])
        if warm:
            theirs = mpc.ipopt.plans(ocp.shifted(before, p), x, p, near=True)
        else:
            theirs = mpc.by_ipopt(z, guesses(ocp, z))

        def error(other: Array) -> Array:
            return np.abs(ocp.inputs(other[:, 0, ocp.nx :]) - u)

        agrees = np.all(error(theirs) <= TOLERANCE * ocp.u_scale, axis=1)
        again = mpc.ipopt.plans(np.where(agrees[:, None, None], np.nan, plans), x, p, near=True)
        accepted = np.all(error(again) <= _FLAT_TOLERANCE * ocp.u_scale, axis=1)
        cost, their_cost, polished = (ocp.assess(plan, p)[0] for plan in (plans, theirs, again))
        best = np.fmin(their_cost, polished)
        dearer = cost > best + _COST_TOLERANCE * (1 + np.abs(best))
        # A plan that does not obey the plant may seem cheap.
        sound = accepted | (ocp.defects(plans, p) <= TOLERANCE)
        # The input that was applied may have come from an earlier solution.
        strays = np.any(np.abs(applied - u) > _FLAT_TOLERANCE * ocp.u_scale, axis=1)
        for i in np.flatnonzero(np.isfinite(u).all(1)):
            loss = 0.0
            if strays[i]:
                outcome = "fails"
            elif agrees[i]:
                outcome = "agrees"
            elif np.isnan(best[i]) and sound[i]:
                outcome = "unchecked"
            elif sound[i] and not dearer[i]:
                outcome = "no_worse"
            else:
                outcome = "poorer" if accepted[i] else "fails"
                loss = ocp.cost_scale * (cost[i] - best[i]) if sound[i] else np.inf
            self.solves.append(Solve(outcome, warm, error(theirs)[i].max(), z[i], int(i), loss))


def _failure(mpc: Mpc, solves: list[Solve]) -> str | None:
    inexact = [solve for solve in solves if solve.outcome == "fails"]
    if len(inexact) > _INEXACT_SOLVES * len(solves) or any(r.loss == np.inf for r in inexact):
        kind = "warm" if inexact[0].warm else "cold"
        first = f"a {kind} one at {mpc.problem.model.show(inexact[0].state)}"
        return f"{len(inexact)} of {len(solves)} solves differ from IPOPT's, first {first}"
    checked, model = sum(solve.outcome != "unchecked" for solve in solves), mpc.problem.model
    # IPOPT does not converge to a minimum that lies on a kink. That says nothing of our solver.
    stated = [model.equations, *(limit.g for limit in model.limits), mpc.ocp.stage_cost]
    if 2 * checked <= len(solves) and not (solves and any(map(has_kinks, stated))):
        return f"IPOPT could check only {checked} of {len(solves)} solves"
    return None


def summarise(mpc: Mpc, solves: list[Solve], costs: Array) -> Audit:
    """The audit's record. It passes unless the solver is wrong; `weighed` judges poorer minima."""
    outcomes = [solve.outcome for solve in solves]
    errors = [solve.error for solve in solves if solve.outcome == "agrees"]
    failure, losses = _failure(mpc, solves), np.zeros(len(costs))
    for solve in solves:
        losses[solve.run] = max(losses[solve.run], np.nan_to_num(solve.loss))
    return {
        "passed": failure is None,
        "solver": mpc.solver,
        "cold": sum(not solve.warm for solve in solves),
        "warm": sum(solve.warm for solve in solves),
        "agrees": outcomes.count("agrees"),
        "no_worse": outcomes.count("no_worse"),
        "poorer": outcomes.count("poorer"),
        "unchecked": outcomes.count("unchecked"),
        "fails": outcomes.count("fails"),
        "max_input_error": max(errors, default=None),
        "runs": {"cost": np.nan_to_num(costs).tolist(), "loss": losses.tolist()},
        "failure": failure,
    }


def audit(reference: Reference[Mpc], seed: int, box_states: Array) -> Audit:
    """Audit closed loops from the initial set and, under `scope: hull`, from the boxes."""
    stream = Stream(seed).child("audit")
    starts = np.r_[reference.starts(stream, range(_RUNS)), box_states[:_RUNS]]
    # Constraints are mostly active early on.
    later = stream.child("steps").uniform(range(_LATER_STEPS), 1)[:, 0] ** 2 * reference.steps
    policy = AuditedRun(reference.mpc, {0, 1, *later.astype(int).tolist()})
    runs = reference.simulator.run(policy, starts, reference.unknowns(stream, range(len(starts))))
    return summarise(reference.mpc, policy.solves, runs.cost)


def weighed(record: Audit, allowance: Callable[[Array], Array]) -> Audit:
    """The record, failed if the poorer minima matter to the cost gap that a run's cost allows."""
    runs = record.get("runs", {"cost": [], "loss": []})
    losses = np.array(runs["loss"], float)
    costly = int(np.sum(losses > allowance(np.array(runs["cost"], float))))
    if not record["passed"] or costly <= _POOR_RUNS * len(losses):
        return record
    failure = (
        f"in {costly} of {len(losses)} runs IPOPT finds a plan that is cheaper by more than the "
        f"cost gap allows, by up to {losses.max():.3g}"
    )
    return {**record, "passed": False, "failure": failure}
