"""The round's law."""

from kernelmpc.design.loop import refit
from kernelmpc.run.artifacts import read_labels
from kernelmpc.run.job import Job
from kernelmpc.run.round_files import design_data, read_state, write_fit

job = Job(snakemake)  # type: ignore[name-defined]

data = design_data(job)
write_fit(job, refit(data, read_state(job, data), read_labels(job.input.labels), job.threads))
