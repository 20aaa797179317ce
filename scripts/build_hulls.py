"""The MPC's reach set: one box for each step."""

import numpy as np

from kernelmpc.base.progress import say
from kernelmpc.reach.boxes import Boxes
from kernelmpc.workflow.artifacts import merge_cases, read_boxes, read_runs, write_boxes, write_runs
from kernelmpc.workflow.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

states, inputs = (
    np.concatenate(part, 1) for part in zip(*map(read_runs, job.input["runs"]), strict=True)
)
write_runs(job.output.runs, job.model, states, inputs)
write_boxes(job.output.hulls, job.model, Boxes.around(states))
write_boxes(job.output.quiet, job.model, Boxes.merged(map(read_boxes, job.input["quiet"])))
merge_cases(job.output.cases, job.model, job.input["cases"])
say(f"Built {len(states)} boxes around the runs; solving the candidates")
