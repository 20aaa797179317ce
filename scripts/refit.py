"""The round's law, and how it fares on the design data."""

from kernelmpc.design.refit import refit
from kernelmpc.design.select import Selection
from kernelmpc.store.rounds import write_fit, write_screening
from kernelmpc.store.tables import read_table
from kernelmpc.workflow.job import job
from kernelmpc.workflow.rounds import attempts_so_far, bench_of, last_fit

with job() as j:
    bench, table = bench_of(j), read_table(j.input.labels)[0]
    selection, round_ = Selection(table["states"], table["score"]), int(j.wildcards["round"])
    fit = refit(bench, last_fit(j, bench), selection, table["inputs"], round_, attempts_so_far(j))
    write_fit(j.output.fit, j.output.points, j.spec.name, j.model, fit)
    write_screening(j.output.screening, bench.screen(fit.law))
