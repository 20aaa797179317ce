"""Time per call of the MPC and of the controller."""

from kernelmpc.base.tables import write_table
from kernelmpc.controller.file import read_controller
from kernelmpc.report.timing import time_calls
from kernelmpc.workflow.job import job

with job() as j:
    write_table(
        j.output.timing,
        {**time_calls(j.reference, j.spec, read_controller(j.input.controller))},
        [],
    )
