"""The round's law, and how it fares on the design data."""

from kernelmpc.base.tables import read_table
from kernelmpc.design.refit import refit
from kernelmpc.design.select import Selection
from kernelmpc.workflow.job import job
from kernelmpc.workflow.round_files import write_fit, write_screening
from kernelmpc.workflow.rounds import attempts_so_far, design_data, last_fit

with job() as j:
    data, table = design_data(j), read_table(j.input.labels)[0]
    selection, round_ = Selection(table["states"], table["score"]), int(j.wildcards["round"])
    fit = refit(data, last_fit(j, data), selection, table["inputs"], round_, attempts_so_far(j))
    write_fit(j.output.fit, j.output.points, j.spec.name, j.model, fit)
    write_screening(j.output.screening, data.screen(fit.law))
