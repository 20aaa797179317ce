"""One shard of one claim of an attempt."""

from kernelmpc.base.errors import KernelMpcError
from kernelmpc.workflow.job import Job
from kernelmpc.workflow.round_files import read_tallies, write_tally
from kernelmpc.workflow.rounds import due_attempt

job = Job(snakemake)  # type: ignore[name-defined]

if (attempt := due_attempt(job)) is None:
    raise KernelMpcError(f"{job.input.plan} is stale. Delete it, and run again.")
earlier = read_tallies(job.input["trajectories"], attempt) if job.input["trajectories"] else None
write_tally(job.output.tally, attempt, attempt.run(job.shard(attempt.samples), earlier))
