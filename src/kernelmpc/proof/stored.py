"""Proving a stored controller against a problem file, with no MPC."""

from pathlib import Path

import numpy as np

from kernelmpc.base.errors import KernelMpcError
from kernelmpc.controller.api import Controller
from kernelmpc.controller.file import read_controller
from kernelmpc.controller.law import Law
from kernelmpc.mpc.problem import Problem, Terminal
from kernelmpc.plant.model import Model
from kernelmpc.proof.loop import needs_target
from kernelmpc.proof.prover import Prover
from kernelmpc.spec.reader import ProblemFile
from kernelmpc.terminal.ingredients import compute_terminal


def _check_fit(model: Model, controller: Controller, path: Path) -> None:
    names = {
        "arguments": (controller.arguments, model.arguments),
        "inputs": (controller.inputs, model.inputs),
        "parameters": (
            [controller.arguments[i] for i in controller.law.parameters],
            [model.arguments[i] for i in model.parameters],
        ),
        "remembered inputs": (
            [controller.inputs[i] for i in controller.law.remembered],
            [model.inputs[i] for i in model.remembered],
        ),
    }
    for kind, (found, wanted) in names.items():
        if list(found) != list(wanted):
            raise KernelMpcError(
                f"{path} does not fit the problem file: its {kind} are "
                f"({', '.join(found)}), and the file's are ({', '.join(wanted)})"
            )


def _problem(model: Model, law: Law) -> Problem:
    """The file's own target is sought only where the initial set depends on it."""
    if needs_target(model):
        mpc = model.spec.mpc.model_copy(update={"terminal": "none"})
        return Problem(
            model, compute_terminal(Model(model.spec.model_copy(update={"mpc": mpc})), [])
        )
    scales = law.scale, np.ones(model.nu)
    return Problem(
        model, Terminal(law.schedule, law.origin, law.offset, None, None, None, False, *scales, "")
    )


def stored_prover(problem_path: Path, controller_path: Path) -> Prover:
    file = ProblemFile(problem_path)
    spec, controller = file.read(), read_controller(controller_path)
    with file.locating():
        model = Model(spec)
        _check_fit(model, controller, controller_path)
        return Prover(_problem(model, controller.law), spec, controller.law)
