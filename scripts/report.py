"""report.html."""

from kernelmpc.certify.certificate_file import Certificate
from kernelmpc.core.controller_file import read_controller
from kernelmpc.core.files import read_json, write_text
from kernelmpc.core.tables import read_table
from kernelmpc.run.job import Job
from kernelmpc.run.report import report_page
from kernelmpc.run.report_tables import run_tables
from kernelmpc.run.round_files import read_rounds

job = Job(snakemake)  # type: ignore[name-defined]

units, verdicts = job.params["labels"]["units"], read_rounds(job)
controller = read_controller(job.input.controller)
certificate = Certificate.model_validate(read_json(job.input.certificate))
tables = run_tables(job.model, controller.law, verdicts, read_table(job.input.timing)[0], units)
pictures = {path.stem: path.read_bytes() for path in job.input["pictures"] if path.suffix == ".png"}
page = report_page(
    job.problem, job.spec, units, controller, certificate, pictures, tables, job.input["exported"]
)
write_text(job.output.page, page)
