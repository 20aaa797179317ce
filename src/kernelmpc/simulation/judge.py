"""Running a controller against the requirements, and saying why a run failed."""

from copy import copy

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.batch import BatchFunction
from kernelmpc.core.instructions import dense_function
from kernelmpc.core.rounding import up
from kernelmpc.model.schema import CostGap
from kernelmpc.simulation.cases import BOX, SCENARIO, Cases
from kernelmpc.simulation.records import Failure, Violation
from kernelmpc.simulation.requirements import (
    ACTIVITY,
    COST,
    DIVERGENCE,
    LIMITS,
    SETTLING,
    TRACKING,
    TRACKING_FACTOR,
    TRACKING_WINDOW,
    Judgement,
    Requirements,
)
from kernelmpc.simulation.simulate import Policy, Runs, Simulator, along


def violations(labels: list[str], starts: Array, worst: Array) -> dict[str, Violation]:
    """The worst run for each limit that is broken, from each run's largest g (runs, limits)."""
    worst = np.where(np.isfinite(worst), worst, 0)
    return {
        label: Violation(excess=g.max(), start=starts[g.argmax()].tolist(), runs=(g > 0).sum())
        for label, g in zip(labels, worst.T, strict=True)
        if (g > 0).any()
    }


class Judge:
    """Design data and fresh samples are judged by the same requirements. Threads may share one."""

    def __init__(self, requirements: Requirements) -> None:
        self.requirements, self.problem = requirements, requirements.problem
        self._simulator = Simulator(self.problem, requirements.loop)
        symbols = [requirements.loop.state, requirements.row]
        self._results = BatchFunction(
            dense_function("results", symbols, [requirements.results]), compiled=False
        )

    def allowing(self, gap: CostGap) -> "Judge":
        """The same, with another cost gap. Nothing has to be compiled again."""
        other = copy(self)
        other.requirements = self.requirements.allowing(gap)
        return other

    def __call__(
        self, policy: Policy, cases: Cases, unknowns: Array | None = None, record: int | None = 0
    ) -> tuple[Judgement, Runs]:
        """Run the policy from the cases.

        Args:
            unknowns: (cases, length, nw), for whole runs. By default they are the cases' own, for
                as long as the longest case needs.
            record: how many steps of the runs to keep. None keeps all.
        """
        requirements = self.requirements
        if unknowns is None:
            length = requirements.lengths(cases).max(initial=1)
            unknowns = requirements.unknowns(cases, max(int(length), record or 0))
        steps = requirements.cost_steps(cases)
        runs = self._simulator.run(policy, cases.start, unknowns, steps=steps, record=record)
        (results,) = self._results(runs.final, requirements.rows(cases))
        return requirements.judgement(results), runs

    def explain(self, judgement: Judgement, runs: Runs, cases: Cases, row: int) -> Failure:
        """Why the run in `row` failed. `runs` must hold all its steps."""
        model, excess = self.problem.model, judgement.excess[row]
        run = runs[np.array([row])]
        if (broken := (run.limits[:, 0] > 0) & (excess[LIMITS:] > 0)).any():
            failure = self._broken_limit(run, broken)
        elif (excess[DIVERGENCE:] > 0).any():
            failure = self._diverged(run)
        elif np.isnan(cases.mpc_cost[row]):
            failure = _failure("reference", "the MPC has no reference cost, since a solve failed")
        elif excess[SETTLING] > 0:
            failure = self._unlike(run, cases.mpc_error[row], late=bool(excess[TRACKING] > 0))
        elif excess[ACTIVITY] > 0:
            failure = self._too_busy(run, cases[[row]])
        elif excess[COST] > 0:
            gap = float(judgement.gap[row])
            allowance = float(self.requirements.allowance(cases.mpc_cost[row]))
            text = f"the cost gap is {up(gap)}, which is {up(gap - allowance)} above the allowance"
            failure = _failure("cost_gap", f"{text} of {allowance:.4g}", excess=gap - allowance)
        else:
            failure = self._unlike(run, cases.mpc_error[row], late=True)
        start, kind = cases.start[row], "state" if cases.kind[row] == BOX else "start"
        text = f"{failure.text}, from the {kind} {model.show(start)}"
        names = [name for name, held in zip(model.unknowns, model.held, strict=True) if held]
        constants = dict(zip(names, cases.unknowns[row, 0, model.held].tolist(), strict=True))
        if cases.kind[row] == SCENARIO:
            text = (
                f"{failure.text}, in the scenario {list(model.spec.scenarios)[cases.scenario[row]]}"
            )
        elif constants:
            text += f", with {', '.join(f'{name} = {v:.4g}' for name, v in constants.items())}"
        return failure.updated(start=start.tolist(), text=text)

    def _too_busy(self, run: Runs, case: Cases) -> Failure:
        travel, allowed = run.travel[0], self.requirements.allowed_travel(case)[0]
        i = int((travel / allowed).argmax())
        name = self.problem.model.inputs[i]
        text = (
            f"{name} is far busier than under the MPC: its moves add up to {travel[i]:.3g}, "
            f"where {allowed[i]:.3g} is allowed"
        )
        return _failure("activity", text, limit=name)

    def _broken_limit(self, run: Runs, broken: Array) -> Failure:
        step, index = map(int, np.argwhere(broken)[0])
        g, label = run.limits[:, 0, index], self.problem.model.limits[index].label
        excess = float(g[np.isfinite(g)].max(initial=0))
        text = f"{label} is broken at step {step}, by up to {up(excess)}"
        return _failure("constraint", text, excess=excess, step=step, limit=label)

    def _diverged(self, run: Runs) -> Failure:
        finite = np.isfinite(run.states[:, 0]).min(1) & (np.isnan(run.limits[:, 0]).sum(1) == 0)
        step = int(np.r_[finite[:-1], False].argmin())
        what = "diverges" if finite.all() and np.isfinite(run.cost[0]) else "goes non-finite"
        return _failure("finite", f"the run {what} by step {step}", step=step)

    def _unlike(self, run: Runs, mpc_error: Array, *, late: bool) -> Failure:
        """A run that is further from its target than the MPC's, or does not settle."""
        settling, steps = self.requirements.settling, self.requirements.steps
        assert settling is not None
        if late:
            names = [output.name for output in self.problem.outputs]
            mpc_error = mpc_error[[names.index(name) for name in settling.names]]
            first = steps - max(int(TRACKING_WINDOW * self.requirements.verify.steps), 1) + 1
            window = run.states[first : steps + 1, 0]
            own = np.abs(along(self.problem, settling.lags(self.problem), window)).max(0)
            share = own / (settling.radius + TRACKING_FACTOR * mpc_error)
            i = int(np.where(np.isnan(settling.centre), share, 0).argmax())
            text = (
                f"towards step {steps}, {settling.names[i]} is {own[i]:.3g} from its target, and "
                f"under the MPC at most {mpc_error[i]:.3g}"
            )
            return _failure("tracking", text, step=steps, limit=settling.names[i])
        error = settling.error(self.problem, run.states[:, 0])
        low, high = error[-settling.hold :].min(0), error[-settling.hold :].max(0)
        i = int(np.argmax(ca.DM(settling.used(low, high)).full()))
        place = "its target" if np.isnan(settling.centre[i]) else "where the MPC rests"
        text = (
            f"the run has not settled by step {settling.steps}: {settling.names[i]} is still "
            f"{low[i]:.4g} to {high[i]:.4g} from {place}"
        )
        return _failure("settling", text, step=settling.steps, limit=settling.names[i])


def _failure(
    requirement: str,
    text: str,
    *,
    excess: float | None = None,
    step: int | None = None,
    limit: str | None = None,
) -> Failure:
    return Failure(
        requirement=requirement, excess=excess, start=[], step=step, text=text, limit=limit
    )
