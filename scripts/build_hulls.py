"""The MPC's reach set: one box for each step."""

from kernelmpc.run.artifacts import read_runs, write_boxes
from kernelmpc.run.job import Job
from kernelmpc.simulation.boxes import Boxes

job = Job(snakemake)  # type: ignore[name-defined]

write_boxes(job.output.hulls, job.model, Boxes.around(read_runs(job.input.runs)[0]))
