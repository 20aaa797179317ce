"""The MPC's inputs at the selected states, and its runs from the fresh starts."""

from kernelmpc.design.loop import label
from kernelmpc.run.artifacts import read_selection, write_cases, write_states
from kernelmpc.run.job import Job
from kernelmpc.run.round_files import design_data, read_state

job = Job(snakemake)  # type: ignore[name-defined]

data, selection = design_data(job), read_selection(job.input.selection)
labels, cases = label(data, read_state(job, data), selection, job.threads)
write_states(job.output.labels, job.model, labels.states, labels.inputs)
write_cases(job.output.new_cases, job.model, cases)
