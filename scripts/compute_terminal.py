"""The target, K, P and α."""

from kernelmpc.terminal.ingredients import compute_terminal
from kernelmpc.workflow.artifacts import write_terminal
from kernelmpc.workflow.job import job

with job() as j:
    write_terminal(j.output.terminal, j.model, compute_terminal(j.model, []))
