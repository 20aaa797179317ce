"""The design data, and how a law fares on it. None of this carries a claim."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.mpc.problem import Problem
from kernelmpc.reach.boxes import Boxes
from kernelmpc.reach.cases import BOX, START, Cases
from kernelmpc.reach.simulate import Plant, Policy, Runs
from kernelmpc.spec.schema import DesignSpec
from kernelmpc.verify.judge import Judge
from kernelmpc.verify.screening import Screening


@dataclass(frozen=True)
class DesignData:
    """What a round works with.

    Attributes:
        cases: what a law is tried on, the counterexamples of earlier attempts included.
        candidates: the labelled states that points are chosen from.
    """

    problem: Problem
    spec: DesignSpec
    cases: Cases
    candidates: Cases

    @cached_property
    def plant(self) -> Plant:
        return Plant(self.problem)

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.problem, self.spec.verify)

    @cached_property
    def reach(self) -> Array:
        """How far each entry of z gets from the target, or from the middle of its range."""
        terminal, z = self.problem.terminal, self.candidates.start
        origin = terminal.schedule.at(terminal.origin, z[:, self.problem.model.parameters])
        return np.maximum(np.abs(z - origin).max(0), 0.01 * terminal.z_scale)

    def run(self, policy: Policy, cases: Cases) -> Runs:
        return self.plant.run(policy, cases.start, cases.unknowns)

    def screen(self, policy: Policy) -> Screening:
        """Put a law to the certificate's test, on design data."""
        cases = self.cases[
            np.isin(self.cases.kind, (START, BOX)) & np.isfinite(self.cases.mpc_cost)
        ]
        runs = self.run(policy, cases)
        verdict, counted = self.judge(runs, cases), cases.kind == START
        if not counted.all():
            # The claim speaks of the controller's own boxes, which are smaller than the MPC's.
            own = Boxes.around(runs.states[:, counted])
            counted |= own.holding(cases.start) > 0
        failed, severity = verdict.failed & counted, np.where(counted, verdict.severity, -np.inf)
        allowance = self.judge.allowance(cases.mpc_cost)
        with np.errstate(all="ignore"):
            used = np.nan_to_num(verdict.gap / allowance, nan=np.inf)
        widest = int(np.where(counted, used, -np.inf).argmax())
        inputs = runs.inputs[:, counted].reshape(-1, runs.inputs.shape[2])
        worst = int(np.where(failed, np.minimum(severity, 1e300), -np.inf).argmax())
        return Screening(
            cases=int(counted.sum()),
            failures=int(failed.sum()),
            unsafe=int((verdict.unsafe & counted).sum()),
            severity=float(severity.max()),
            loss=float(np.mean(np.log1p(np.clip(severity[counted], 0, 1e12) ** 4) ** 2)),
            gap=float(verdict.gap[widest]),
            allowance=float(allowance[widest]),
            gap_max=float(verdict.gap[counted].max()),
            gap_mean=float(verdict.gap[counted].mean()),
            input_range=np.c_[np.fmin.reduce(inputs), np.fmax.reduce(inputs)].tolist(),
            failure=self.judge.explain(runs, cases, worst) if failed.any() else None,
        )
