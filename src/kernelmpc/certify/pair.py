"""The shipped controller and its MPC, from the same starts on the same plant, under one judge."""

from dataclasses import dataclass

import numpy as np

from kernelmpc.certify.bench import Bench
from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.model.blocks import Block
from kernelmpc.simulation.cases import START, Cases
from kernelmpc.simulation.closed_loop import ClosedLoop
from kernelmpc.simulation.judge import Judge
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.requirements import DIVERGENCE, Requirements
from kernelmpc.simulation.simulate import Runs


@dataclass(frozen=True)
class Judged:
    """One controller's runs.

    Attributes:
        unsafe, unsettled: which break a limit or diverge, and which of the others do not settle.
    """

    runs: Runs
    unsafe: Array
    unsettled: Array

    @property
    def failed(self) -> Array:
        return np.asarray(self.unsafe | self.unsettled)

    def __getitem__(self, rows: Array) -> "Judged":
        return Judged(self.runs[rows], self.unsafe[rows], self.unsettled[rows])


class Pair:
    """Both controllers on the plant as it is written, or on another `plant`."""

    def __init__(
        self, reference: Reference, requirements: Requirements, law: Law, plant: Block | None = None
    ) -> None:
        self._reference, self._envelope = reference, requirements.survey.envelope
        self.bench = Bench(requirements, law, plant)
        self._judge = Judge(requirements.on(ClosedLoop.round_law(reference.problem, plant)))

    def __call__(self, starts: Array, unknowns: Array) -> tuple[Judged, Judged]:
        """The MPC's runs and the law's, from starts (n, nz) under unknowns (n, steps, any)."""
        reference, lost = self._reference, np.zeros((len(starts), 1), bool)
        cases = Cases.searched(reference.problem, starts, unknowns, kind=START)
        mpc, (low, high) = reference.mpc.start(persist=False), self._envelope.T

        def until_lost(z: Array) -> Array:
            # The MPC's dearest solves are those of runs that have diverged, so such runs end.
            lost[~((low <= z[:, : len(low)]) & (z[:, : len(low)] <= high)).all(1)] = True
            return mpc(np.where(lost, np.nan, z))

        of_mpc, mpc_runs = self._judge(until_lost, cases, unknowns, None)
        of_law, law_runs = self.bench.run(cases, unknowns, None)
        # The MPC rides a limit only as exactly as it is solved.
        broken = reference.breaks_limit(mpc_runs).max((0, 2), initial=False)
        unsafe = broken | (of_mpc.excess[:, DIVERGENCE] > 0)
        return (
            Judged(mpc_runs, unsafe, of_mpc.unsettled & ~unsafe),
            Judged(law_runs, of_law.unsafe, of_law.unsettled & ~of_law.unsafe),
        )
