"""The MPC is judged, and then initial states are drawn: as many as Theorem 1 asks for."""

from kernelmpc.base.progress import say
from kernelmpc.base.rounding import percent_down
from kernelmpc.reach.survey import design_starts, survey
from kernelmpc.workflow.artifacts import write_states, write_survey
from kernelmpc.workflow.job import job

with job() as j:
    reach = j.settings("reach")
    seen = survey(j.reference, reach["seed"], reach["runs"])
    write_survey(j.output.survey, seen)
    starts = design_starts(j.reference, reach["seed"], round(reach["runs"] / seen.share))
    write_states(j.output.starts, j.model, starts)

    for notice in seen.notices:
        say(notice)
    if j.reference.feasible_only:
        say(f"The MPC is feasible on about {percent_down(seen.share, 2)} of the initial set")
    say(f"Simulating the MPC from {reach['runs']} starts, for {reach['steps']} steps each")
