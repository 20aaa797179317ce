"""Whether the round's shards are needed, and how long they will take."""

from kernelmpc.base.files import write_json
from kernelmpc.base.progress import duration, say
from kernelmpc.workflow.job import Job
from kernelmpc.workflow.rounds import due_attempt

job = Job(snakemake)  # type: ignore[name-defined]

if attempt := due_attempt(job):
    say(
        f"Attempt {attempt.number}: {attempt.samples} fresh samples for each claim, "
        f"about {duration(attempt.seconds())} on one core"
    )
write_json(job.output.plan, {"key": job.params["design"]["key"], "due": attempt is not None})
