"""report.html."""

from kernelmpc.base.files import read_json, write_text
from kernelmpc.base.tables import read_table
from kernelmpc.controller.file import read_controller
from kernelmpc.report.page import report_page
from kernelmpc.report.tables import run_tables
from kernelmpc.workflow.job import job

with job() as j:
    units, verdicts = j.settings("labels")["units"], list(map(read_json, j.input["verdicts"]))
    controller, certificate = read_controller(j.input.controller), read_json(j.input.certificate)
    tables = run_tables(j.model, controller.law, verdicts, read_table(j.input.timing)[0], units)
    pictures = {path.stem: path.read_bytes() for path in j.input["pictures"]}
    page = report_page(
        j.problem, j.spec, units, controller, certificate, pictures, tables, j.input["exported"]
    )
    write_text(j.output.page, page)
