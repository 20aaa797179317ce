"""The design data: candidates for points, cases to try each law on, and where the MPC jumps."""

from kernelmpc.base.files import write_json
from kernelmpc.design.jumps import find_jump
from kernelmpc.reach.explore import local_cases
from kernelmpc.workflow.artifacts import merge_cases, read_cases
from kernelmpc.workflow.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

merge_cases(job.output.candidate_table, job.model, job.input["drawn"])
local = local_cases(job.reference, job.params["reach"]["seed"])
merge_cases(job.output.cases, job.model, [job.input.references, *job.input["cases"]], local)
starts = read_cases([job.input.references])
write_json(job.output.jump, find_jump(job.reference.mpc, starts.start, starts.mpc_input))
