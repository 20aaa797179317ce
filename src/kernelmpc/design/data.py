"""The design data, and how a law fares on it. None of this carries a claim."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.tape import Tape
from kernelmpc.design.projection import confinement
from kernelmpc.mpc.problem import Problem
from kernelmpc.reach.boxes import Boxes
from kernelmpc.reach.cases import BOX, START, Cases
from kernelmpc.reach.settling import Settling
from kernelmpc.reach.simulate import Policy, Runs, Simulator
from kernelmpc.spec.schema import DesignSpec
from kernelmpc.verify.judge import Judge
from kernelmpc.verify.screening import Screening


@dataclass(frozen=True)
class DesignData:
    """What a round works with.

    Attributes:
        cases: what a law is tried on, the counterexamples of earlier attempts included.
        candidates: the labelled states that points are chosen from.
        plane: where the MPC law jumps, if it does: plane · (1, z − origin) = 0.
    """

    problem: Problem
    spec: DesignSpec
    cases: Cases
    candidates: Cases
    settling: Settling | None = None
    plane: Array | None = None

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self.problem)

    @cached_property
    def judge(self) -> Judge:
        settling = self.settling and self.settling.for_law(pinned=self.pinned)
        return Judge(self.problem, self.spec.verify, settling, self.spec.export.precision)

    @property
    def pinned(self) -> bool:
        # A free-form cost can have many resting points, so only an LQR vouches for this one.
        terminal, model = self.problem.terminal, self.problem.model
        known = terminal.K is not None or (terminal.at_rest and model.stage_cost is None)
        return self.spec.design.pin and known

    @cached_property
    def confinement(self) -> tuple[list[int], Tape | None]:
        clips = self.spec.design.clip
        return confinement(self.problem) if clips else ([], None)

    @cached_property
    def clipped(self) -> list[bool]:
        """Which constraints the law keeps by construction."""
        return [
            i in self.confinement[0] or (self.spec.design.clip and limit.kind in ("input", "rate"))
            for i, limit in enumerate(self.problem.model.limits)
        ]

    @cached_property
    def reach(self) -> Array:
        """How far each entry of z gets from the target, or from the middle of its range."""
        terminal, z = self.problem.terminal, self.candidates.start
        origin = terminal.schedule.at(terminal.origin, z[:, self.problem.model.parameters])
        return np.maximum(
            np.abs(self.problem.model.wrap(z - origin)).max(0), 0.01 * terminal.z_scale
        )

    def run(self, policy: Policy, cases: Cases) -> Runs:
        return self.judge.run(self.simulator, policy, cases)

    def screen(self, policy: Policy, tolerated: int = 0) -> Screening:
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
            tolerated=tolerated,
            severity=float(severity.max()),
            loss=float(np.mean(np.log1p(np.clip(severity[counted], 0, 1e12) ** 4) ** 2)),
            gap=float(verdict.gap[widest]),
            allowance=float(allowance[widest]),
            gap_max=float(verdict.gap[counted].max()),
            gap_mean=float(verdict.gap[counted].mean()),
            input_range=np.c_[np.fmin.reduce(inputs), np.fmax.reduce(inputs)].tolist(),
            failure=self.judge.explain(runs, cases, worst) if failed.any() else None,
        )
