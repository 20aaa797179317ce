"""The MPC's input at each selected state."""

from kernelmpc.base.tables import read_table
from kernelmpc.design.label import label
from kernelmpc.design.select import Selection
from kernelmpc.workflow.artifacts import write_states
from kernelmpc.workflow.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

table = read_table(job.input.selection)[0]
selection, labels = label(job.reference, Selection(table["states"], table["score"]))
write_states(job.output.labels, job.model, selection.states, labels, score=selection.scores)
