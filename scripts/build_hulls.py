"""The MPC's reach set: one box for each step."""

import numpy as np

from kernelmpc.base.progress import say
from kernelmpc.reach.boxes import Boxes
from kernelmpc.workflow.artifacts import merge_cases, read_boxes, read_runs, write_boxes, write_runs
from kernelmpc.workflow.job import job

with job() as j:
    states, inputs = (
        np.concatenate(part, 1) for part in zip(*map(read_runs, j.input["runs"]), strict=True)
    )
    write_runs(j.output.runs, j.model, states, inputs)
    write_boxes(j.output.hulls, j.model, Boxes.around(states))
    write_boxes(j.output.quiet, j.model, Boxes.merged(map(read_boxes, j.input["quiet"])))
    merge_cases(j.output.cases, j.model, j.input["cases"])
    say(f"Built {len(states)} boxes around the runs; solving the candidates")
