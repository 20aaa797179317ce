"""The tables, as CSV and LaTeX."""

from kernelmpc.core.tables import read_table
from kernelmpc.run.job import Job
from kernelmpc.run.report_tables import run_tables, write_both
from kernelmpc.run.round_files import read_law, read_rounds

job = Job(snakemake)  # type: ignore[name-defined]

law, verdicts = read_law(job.input.controller), read_rounds(job)
seconds, units = read_table(job.input.timing)[0], job.params["labels"]["units"]
for name, table in run_tables(job.model, law, verdicts, seconds, units).items():
    write_both(table, *job.output[name])
