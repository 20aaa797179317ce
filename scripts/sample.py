"""The MPC is judged, and then initial states are drawn: as many as Theorem 1 asks for."""

from kernelmpc.base.progress import say
from kernelmpc.base.rounding import percent_down
from kernelmpc.reach.survey import design_starts, survey
from kernelmpc.workflow.artifacts import write_states, write_survey
from kernelmpc.workflow.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

reach = job.params["reach"]
seen = survey(job.reference, reach["seed"], reach["runs"])
write_survey(job.output.survey, seen)
starts = design_starts(job.reference, reach["seed"], round(reach["runs"] / seen.share))
write_states(job.output.starts, job.model, starts)

for notice in seen.notices:
    say(notice)
if job.reference.feasible_only:
    say(f"The MPC is feasible on about {percent_down(seen.share, 2)} of the initial set")
say(f"Simulating the MPC from {reach['runs']} starts, for {reach['steps']} steps each")
