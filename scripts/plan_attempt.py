"""Whether the round's shards are needed, and how long they will take."""

from kernelmpc.base.files import write_json
from kernelmpc.base.progress import duration, say
from kernelmpc.workflow.job import job
from kernelmpc.workflow.rounds import due_attempt

with job() as j:
    if attempt := due_attempt(j):
        say(
            f"Attempt {attempt.number}: {attempt.samples} fresh samples for each claim, "
            f"about {duration(attempt.seconds())} on one core"
        )
    write_json(j.output.plan, {"key": j.settings("design")["key"], "due": attempt is not None})
