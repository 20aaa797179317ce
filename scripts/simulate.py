"""One shard of the MPC's runs, with and without input noise."""

from kernelmpc.base.tables import read_table
from kernelmpc.reach.explore import explore
from kernelmpc.workflow.artifacts import write_boxes, write_cases, write_runs
from kernelmpc.workflow.job import Job

job = Job(snakemake)  # type: ignore[name-defined]

starts = read_table(job.input.starts)[0]["states"]
samples = job.shard(len(starts))
seen = explore(job.reference, job.params["reach"]["seed"], starts, samples)
write_runs(job.output.runs, job.model, seen.states, seen.inputs, samples.start)
write_boxes(job.output.quiet, job.model, seen.quiet)
write_cases(job.output.cases, job.model, seen.cases, counts=job.reference.mpc.counts)
