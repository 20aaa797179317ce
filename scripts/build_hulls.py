"""The MPC's reach set: one box for each step."""

from kernelmpc.reach.boxes import Boxes
from kernelmpc.workflow.artifacts import read_runs, write_boxes
from kernelmpc.workflow.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

write_boxes(job.output.hulls, job.model, Boxes.around(read_runs(job.input.runs)[0]))
