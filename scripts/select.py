"""The states to label in this round."""

from kernelmpc.design.loop import select
from kernelmpc.workflow.artifacts import write_selection
from kernelmpc.workflow.job import Job
from kernelmpc.workflow.rounds import design_data, read_state

job = Job(snakemake)  # type: ignore[name-defined]

data = design_data(job)
write_selection(job.output.selection, job.model, select(data, read_state(job, data)))
