"""The states to label in this round."""

from kernelmpc.design.select import select
from kernelmpc.store.artifacts import write_states
from kernelmpc.workflow.job import job
from kernelmpc.workflow.rounds import bench_of, last_fit

with job() as j:
    bench = bench_of(j)
    selection = select(bench, last_fit(j, bench).law, int(j.wildcards["round"]))
    write_states(j.output.selection, j.model, selection.states, score=selection.scores)
