"""The design data: candidates for points, and cases to try each law on."""

from kernelmpc.reach.explore import local_cases
from kernelmpc.workflow.artifacts import merge_cases
from kernelmpc.workflow.job import job

with job() as j:
    merge_cases(j.output.candidate_table, j.model, j.input["drawn"])
    local = local_cases(j.reference, j.settings("reach")["seed"])
    merge_cases(j.output.cases, j.model, [j.input.references, *j.input["cases"]], local)
