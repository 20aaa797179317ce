"""The states to label in this round."""

from kernelmpc.design.select import select
from kernelmpc.workflow.artifacts import write_states
from kernelmpc.workflow.job import job
from kernelmpc.workflow.rounds import design_data, last_fit

with job() as j:
    data = design_data(j)
    selection = select(data, last_fit(j, data).law, int(j.wildcards["round"]))
    write_states(j.output.selection, j.model, selection.states, score=selection.scores)
