"""The design data: candidates for points, cases to try each law on, and where the MPC jumps."""

from kernelmpc.core.files import write_json
from kernelmpc.design.collect import draw_candidates, further_cases
from kernelmpc.design.jumps import find_jump
from kernelmpc.run.artifacts import read_boxes, read_cases, read_runs, write_cases
from kernelmpc.run.job import Job
from kernelmpc.simulation.cases import Cases

job = Job(snakemake)  # type: ignore[name-defined]

reach, choice, reference = job.params["reach"], job.params["candidates"], job.reference
seed, noisy, quiet = reach["seed"], read_runs(job.input.runs)[0], read_boxes(job.input.quiet)
candidates = draw_candidates(
    reference, seed, choice["source"], noisy, reach["noisy_runs"], job.threads
)
write_cases(job.output.candidate_table, job.model, candidates)

starts = read_cases([job.input.references])
further = further_cases(reference, seed, choice["scope"], quiet, reach["runs"], job.threads)
write_cases(job.output.cases, job.model, Cases.join([starts, further]), counts=reference.mpc.counts)
write_json(job.output.jump, find_jump(reference.mpc, starts.start, starts.mpc_input))
