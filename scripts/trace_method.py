"""One method of the comparison, point by point."""

from kernelmpc.base.progress import say
from kernelmpc.base.tables import write_table
from kernelmpc.studies.recipes import trace
from kernelmpc.workflow.artifacts import read_cases, read_runs
from kernelmpc.workflow.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

method, most, count = (
    job.wildcards["method"],
    job.params["compare"]["points"],
    job.params["reach"]["runs"],
)
cases, runs = read_cases(job.input["cases"]), read_runs(job.input.runs)[0]
write_table(
    job.output.trace,
    {**trace(job.reference, job.spec, method, most, cases, runs, count, job.survey.settling)},
    [],
)
say(f"Compared: {method}")
