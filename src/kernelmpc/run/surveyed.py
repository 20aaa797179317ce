"""The survey of the MPC, kept in the user's cache so that a run does not repeat `check`."""

from functools import partial

from kernelmpc.certify.trying import with_tried_advice
from kernelmpc.core.cache import remembered
from kernelmpc.model.problem import Problem
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.run.settings import Slice
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.survey import Survey, survey


def reference_for(problem: Problem, reach: Slice) -> Reference[Mpc]:
    """The MPC in closed loop, under the settings of the stage `reach`."""
    return Reference(Mpc(problem), reach["steps"], feasible_only=reach["starts"] == "feasible")


def surveyed(reference: Reference, reach: Slice) -> Survey:
    """What `survey` returns for these settings."""
    # The key covers the problem, the library's source and the versions of what it uses.
    key = "survey", reach["key"]
    check = partial(survey, seed=reach["seed"], count=reach["runs"])
    return remembered(key, lambda: with_tried_advice(reference, check))
