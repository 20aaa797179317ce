"""The MPC is tried, and then the starts of its runs are drawn."""

from kernelmpc.base.progress import say
from kernelmpc.base.rounding import percent_down
from kernelmpc.reach.survey import design_starts
from kernelmpc.workflow.artifacts import write_states, write_survey
from kernelmpc.workflow.job import Job
from kernelmpc.workflow.surveyed import surveyed

job = Job(snakemake)  # type: ignore[name-defined]

reach = job.params["reach"]
seen = surveyed(job.reference, reach)
write_survey(job.output.survey, seen)
starts = design_starts(job.reference, reach["seed"], round(reach["runs"] / seen.share))
write_states(job.output.starts, job.model, starts)

for notice in seen.notices:
    say(notice)
if job.reference.feasible_only:
    say(f"The MPC is feasible on about {percent_down(seen.share, 2)} of the initial set")
