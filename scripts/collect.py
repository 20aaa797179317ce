"""The design data: candidates for points, cases to try each law on, and where the MPC jumps."""

from kernelmpc.base.files import write_json
from kernelmpc.design.jumps import find_jump
from kernelmpc.reach.explore import local_cases
from kernelmpc.workflow.artifacts import merge_cases, read_cases
from kernelmpc.workflow.job import job

with job() as j:
    merge_cases(j.output.candidate_table, j.model, j.input["drawn"])
    local = local_cases(j.reference, j.settings("reach")["seed"])
    merge_cases(j.output.cases, j.model, [j.input.references, *j.input["cases"]], local)
    starts = read_cases([j.input.references])
    write_json(j.output.jump, find_jump(j.reference.mpc, starts.start, starts.mpc_input))
