"""Cases: starts, the draws that their runs meet, and what the MPC achieves from them."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.problem import Problem

# Where a case comes from: the initial set, the union of some boxes, close to the target, the search
# for unsafe runs, or the file's `scenarios`. `Requirements` says what each kind must do.
START, BOX, LOCAL, SEARCHED, SCENARIO = range(5)
# The law's error is compared with the MPC's largest over this last share of its run.
MPC_WINDOW = 0.25


@dataclass(frozen=True)
class Cases:
    """One row for each case.

    Attributes:
        start, unknowns: (n, nz) and (n, steps, nw).
        kind: START, BOX, LOCAL, SEARCHED or SCENARIO.
        mpc_input: κ(start).
        mpc_cost: NaN where the start is of no use, since the MPC is infeasible there.
        mpc_end: the MPC's last state.
        mpc_error: (n, outputs), each output's largest error in the `MPC_WINDOW`.
        mpc_travel: (n, nu), the sum of each input's moves.
        compared: whether there is a good run of the MPC, which was solved and kept the limits.
        steps: the length of the run, where the case has one of its own, and else 0.
        scenario: its place in the file's `scenarios`, which gives its unknowns, or else −1.
    """

    start: Array
    unknowns: Array
    kind: Array
    mpc_input: Array
    mpc_cost: Array
    mpc_end: Array
    mpc_error: Array
    mpc_travel: Array
    compared: Array
    steps: Array
    scenario: Array

    @classmethod
    def searched(
        cls, problem: Problem, starts: Array, unknowns: Array, steps: int = 0, kind: int = SEARCHED
    ) -> Self:
        """Cases without a run of the MPC. Those of the kind START must settle too."""
        count, model = len(starts), problem.model
        return cls(
            start=starts,
            unknowns=unknowns,
            kind=np.full(count, kind),
            mpc_input=np.full((count, model.nu), np.nan),
            mpc_cost=np.zeros(count),
            mpc_end=np.full((count, model.nz), np.nan),
            mpc_error=np.full((count, len(problem.outputs)), np.nan),
            mpc_travel=np.full((count, model.nu), np.nan),
            compared=np.zeros(count, bool),
            steps=np.full(count, steps),
            scenario=np.full(count, -1),
        )

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def join(cls, parts: Iterable[Self]) -> Self:
        parts = list(parts)
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))
