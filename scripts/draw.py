"""One shard of the candidates and, under `scope: hull`, of the cases in the boxes."""

from kernelmpc.reach.explore import candidates_in_boxes, candidates_on_runs
from kernelmpc.workflow.artifacts import read_boxes, read_runs, write_cases
from kernelmpc.workflow.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

reach, choice, reference = job.params["reach"], job.params["candidates"], job.reference
seed, samples = reach["seed"], job.shard(reach["runs"])
if choice["source"] == "boxes":
    drawn = candidates_in_boxes(reference, seed, read_boxes(job.input.hulls), samples)
else:
    drawn = candidates_on_runs(reference, seed, read_runs(job.input.runs)[0], samples)
write_cases(job.output.drawn, job.model, drawn, counts=reference.mpc.counts)
reference.mpc.counts.clear()
cases = drawn[:0]
if choice["scope"] == "hull":
    # A controller's boxes are close to those of the MPC without noise.
    cases = candidates_in_boxes(reference, seed, read_boxes(job.input.quiet), samples)
write_cases(job.output.cases, job.model, cases, counts=reference.mpc.counts)
