"""Time per call of the MPC and of the controller."""

from kernelmpc.base.tables import write_table
from kernelmpc.controller.file import read_controller
from kernelmpc.report.timing import time_calls
from kernelmpc.workflow.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

write_table(
    job.output.timing,
    {**time_calls(job.reference, job.spec, read_controller(job.input.controller))},
    [],
)
