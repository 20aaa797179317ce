"""The MPC is tried, and then the starts of its runs are drawn."""

from kernelmpc.core.progress import say
from kernelmpc.run.artifacts import write_states, write_survey
from kernelmpc.run.job import Job
from kernelmpc.run.surveyed import surveyed
from kernelmpc.simulation.survey import design_starts

job = Job(snakemake)  # type: ignore[name-defined]

reach = job.params["reach"]
seen = surveyed(job.reference, reach)
write_survey(job.output.survey, seen)
starts = design_starts(job.reference, reach["seed"], round(reach["runs"] / seen.share))
write_states(job.output.starts, job.model, starts)

for notice in seen.notices:
    say(notice)
