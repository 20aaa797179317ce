"""The MPC's input at each selected state."""

import numpy as np

from kernelmpc.base.tables import read_table
from kernelmpc.workflow.artifacts import write_states
from kernelmpc.workflow.job import job

with job() as j:
    selection = read_table(j.input.selection)[0]
    states = selection["states"]
    labels = j.reference.mpc(states) if len(states) else np.zeros((0, j.model.nu))
    write_states(j.output.labels, j.model, states, labels, score=selection["score"])
