"""Time per call of the MPC and of the controller."""

from kernelmpc.core.controller_file import read_controller
from kernelmpc.core.tables import write_table
from kernelmpc.run.job import Job
from kernelmpc.run.timing import time_calls

job = Job(snakemake)  # type: ignore[name-defined]

write_table(
    job.output.timing,
    {**time_calls(job.reference, job.spec, read_controller(job.input.controller))},
    [],
)
