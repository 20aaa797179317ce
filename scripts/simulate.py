"""The MPC's runs, with and without input noise."""

from kernelmpc.core.tables import read_table
from kernelmpc.run.artifacts import write_boxes, write_cases, write_runs, write_states
from kernelmpc.run.job import Job
from kernelmpc.simulation.explore import explore

job = Job(snakemake)  # type: ignore[name-defined]

reach, starts = job.params["reach"], read_table(job.input.starts)[0]["states"]
noisy = reach["noisy_runs"] if reach["noisy_runs"] < reach["runs"] else len(starts)
seen = explore(job.reference, reach["seed"], starts, noisy, job.threads)
write_runs(job.output.runs, job.model, seen.states, seen.inputs)
write_boxes(job.output.quiet, job.model, seen.quiet)
write_states(job.output.mpc_labels, job.model, seen.labels.states, seen.labels.inputs)
write_cases(job.output.cases, job.model, seen.cases, counts=job.reference.mpc.counts)
