"""Initial states, as many as Theorem 1 asks for."""

from kernelmpc.base.progress import say
from kernelmpc.reach.explore import design_starts
from kernelmpc.workflow.artifacts import write_states
from kernelmpc.workflow.job import job

with job() as j:
    reach = j.settings("reach")
    write_states(j.output.starts, j.model, design_starts(j.reference, reach["seed"], reach["runs"]))
    say(f"Simulating the MPC from {reach['runs']} starts, for {reach['steps']} steps each")
