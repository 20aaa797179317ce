"""The survey of the MPC, kept in the user's cache so that a run does not repeat `check`."""

import pickle
from contextlib import suppress
from typing import Any

from kernelmpc.core import compiler
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.files import replacing
from kernelmpc.model.problem import Problem
from kernelmpc.simulation.cases import Reference
from kernelmpc.simulation.survey import Survey, survey


def reference_for(problem: Problem, reach: dict[str, Any]) -> Reference:
    """The MPC in closed loop, under the settings of the stage `reach`."""
    return Reference(problem, reach["steps"], feasible_only=reach["starts"] == "feasible")


def surveyed(reference: Reference, reach: dict[str, Any]) -> Survey:
    """What `survey` returns for these settings. A cache that fails only costs the time."""
    # The key covers the problem, the library's source and the versions of what it uses.
    path = compiler.cache_folder() / f"survey-{reach['key']}.pickle"
    with suppress(OSError, EOFError, pickle.UnpicklingError):
        return pickle.loads(path.read_bytes())
    found = survey(reference, reach["seed"], reach["runs"])
    with suppress(KernelMpcError), replacing(path) as temporary:
        temporary.write_bytes(pickle.dumps(found))
    return found
