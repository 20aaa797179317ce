"""The round's law, and how it fares on the design data."""

from kernelmpc.base.tables import read_table
from kernelmpc.design.refit import refit
from kernelmpc.design.select import Selection
from kernelmpc.workflow.job import job
from kernelmpc.workflow.round_files import write_fit, write_screening
from kernelmpc.workflow.rounds import design_data, last_fit, last_verdict

with job() as j:
    data, table = design_data(j), read_table(j.input.labels)[0]
    selection, labels = Selection(table["states"], table["score"]), table["inputs"]
    round_, last = int(j.wildcards["round"]), last_verdict(j)
    fit, screening = refit(data, last_fit(j, data), selection, labels, round_, last, j.threads)
    write_fit(j.output.fit, j.output.points, j.spec.name, j.model, fit)
    write_screening(j.output.screening, screening)
