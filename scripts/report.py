"""report.html."""

from kernelmpc.base.files import read_json, write_text
from kernelmpc.base.tables import read_table
from kernelmpc.report.page import report_page
from kernelmpc.report.tables import run_tables
from kernelmpc.report.words import problem_in_words
from kernelmpc.workflow.job import job
from kernelmpc.workflow.round_files import read_law

with job() as j:
    units, verdicts = j.settings("labels")["units"], list(map(read_json, j.input["verdicts"]))
    tables = run_tables(
        j.model, read_law(j.input.controller), verdicts, read_table(j.input.timing)[0], units
    )
    pictures = {path.stem: path.read_bytes() for path in j.input["pictures"]}
    words = problem_in_words(j.problem, j.spec, units)
    write_text(j.output.page, report_page(read_json(j.input.certificate), words, pictures, tables))
