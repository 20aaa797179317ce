"""The design data: candidates for points, cases to try each law on, and where the MPC jumps."""

from kernelmpc.core.files import write_json
from kernelmpc.design.collect import collect_around
from kernelmpc.run.artifacts import read_boxes, read_cases, read_runs, write_cases
from kernelmpc.run.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

reach, choice, reference = job.params["reach"], job.params["candidates"], job.reference
found = collect_around(
    reference,
    read_cases([job.input.references]),
    read_boxes(job.input.quiet),
    read_runs(job.input.runs)[0],
    **{key: reach[key] for key in ("seed", "runs", "noisy_runs")},
    source=choice["source"],
    scope=choice["scope"],
    threads=job.threads,
)
write_cases(job.output.candidate_table, job.model, found.candidates)
write_cases(job.output.cases, job.model, found.cases, counts=reference.mpc.counts)
write_json(job.output.jump, found.jump and found.jump.model_dump())
