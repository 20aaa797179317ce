"""The tables, as CSV and LaTeX."""

from kernelmpc.base.files import read_json
from kernelmpc.base.tables import read_table
from kernelmpc.report.tables import run_tables, write_both
from kernelmpc.workflow.job import job
from kernelmpc.workflow.round_files import read_law

with job() as j:
    law, verdicts = read_law(j.input.controller), [read_json(path) for path in j.input["verdicts"]]
    seconds, units = read_table(j.input.timing)[0], j.settings("labels")["units"]
    for name, table in run_tables(j.model, law, verdicts, seconds, units).items():
        write_both(table, *j.output[name])
