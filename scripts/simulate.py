"""One shard of the MPC's runs, with and without input noise."""

from kernelmpc.base.tables import read_table
from kernelmpc.reach.explore import explore
from kernelmpc.workflow.artifacts import write_boxes, write_cases, write_runs
from kernelmpc.workflow.job import job

with job() as j:
    starts = read_table(j.input.starts)[0]["states"]
    samples = j.shard(len(starts))
    seen = explore(j.reference, j.settings("reach")["seed"], starts, samples)
    write_runs(j.output.runs, j.model, seen.states, seen.inputs, samples.start)
    write_boxes(j.output.quiet, j.model, seen.quiet)
    write_cases(j.output.cases, j.model, seen.cases, counts=j.reference.mpc.counts)
