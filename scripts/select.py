"""The states to label in this round."""

from kernelmpc.design.select import select
from kernelmpc.workflow.artifacts import write_states
from kernelmpc.workflow.job import Job
from kernelmpc.workflow.rounds import design_data, last_fit

job = Job(snakemake)  # type: ignore[name-defined]

data = design_data(job)
selection = select(data, last_fit(job, data).law, int(job.wildcards["round"]))
write_states(job.output.selection, job.model, selection.states, score=selection.scores)
