"""The MPC's input at each selected state."""

from kernelmpc.base.tables import read_table
from kernelmpc.design.label import label
from kernelmpc.design.select import Selection
from kernelmpc.workflow.artifacts import write_states
from kernelmpc.workflow.job import job

with job() as j:
    table = read_table(j.input.selection)[0]
    selection, labels = label(j.reference, Selection(table["states"], table["score"]))
    write_states(j.output.labels, j.model, selection.states, labels, score=selection.scores)
