"""The states to label in this round."""

from kernelmpc.design.loop import select
from kernelmpc.run.artifacts import write_selection
from kernelmpc.run.job import Job
from kernelmpc.run.round_files import design_data, read_state

job = Job(snakemake)  # type: ignore[name-defined]

data = design_data(job)
write_selection(job.output.selection, job.model, select(data, read_state(job, data)))
