"""One shard of one claim of an attempt."""

from kernelmpc.base.errors import KernelMpcError
from kernelmpc.workflow.job import job
from kernelmpc.workflow.round_files import read_tallies, write_tally
from kernelmpc.workflow.rounds import due_attempt

with job() as j:
    if (attempt := due_attempt(j)) is None:
        raise KernelMpcError(f"{j.input.plan} is stale. Delete it, and run again.")
    earlier = read_tallies(j.input["trajectories"], attempt) if j.input["trajectories"] else None
    write_tally(j.output.tally, attempt, attempt.run(j.shard(attempt.samples), earlier))
