"""One method of the comparison, point by point."""

from kernelmpc.base.progress import say
from kernelmpc.base.tables import write_table
from kernelmpc.studies.recipes import trace
from kernelmpc.workflow.artifacts import read_cases, read_runs
from kernelmpc.workflow.job import job

with job() as j:
    method, most, count = (
        j.wildcards["method"],
        j.settings("compare")["points"],
        j.settings("reach")["runs"],
    )
    cases, runs = read_cases(j.input["cases"]), read_runs(j.input.runs)[0]
    write_table(
        j.output.trace,
        {**trace(j.reference, j.spec, method, most, cases, runs, count, j.survey.settling)},
        [],
    )
    say(f"Compared: {method}")
