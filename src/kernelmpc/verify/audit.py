"""Which solves are audited: those of the kinds that the certificate rests on."""

from typing import Any

import numpy as np

from kernelmpc.arrays import Array
from kernelmpc.mpc.audit import AuditedRun, summarise
from kernelmpc.reach.cases import Reference
from kernelmpc.reach.sampling import Stream

_RUNS, _LATER_STEPS = 12, 3


def audit(reference: Reference, seed: int, box_states: Array) -> dict[str, Any]:
    """Audit closed loops from the initial set and, under `scope: hull`, from the boxes."""
    stream, records = Stream(seed).child("audit"), list[dict[str, Any]]()
    starts = np.r_[reference.starts(stream, range(_RUNS)), box_states[:_RUNS]]
    # Constraints are mostly active early on.
    later = stream.child("steps").uniform(range(_LATER_STEPS), 1)[:, 0] ** 2 * reference.steps
    policy = AuditedRun(reference.mpc, {0, 1, *later.astype(int).tolist()}, records)
    reference.plant.run(policy, starts, reference.unknowns(stream, range(len(starts))))
    return summarise(reference.mpc, records)
