"""Proving a stored controller against a problem file, with no MPC."""

from pathlib import Path

from kernelmpc.certify.prover import Prover
from kernelmpc.core.controller import Controller
from kernelmpc.core.controller_file import read_controller
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Problem
from kernelmpc.model.reading import read
from kernelmpc.mpc.terminal import compute_terminal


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


def stored_prover(problem_path: Path, controller_path: Path) -> Prover:
    """A prover of the controller against the file's plant, constraints, initial set and target."""
    (file, spec, model), controller = read(problem_path), read_controller(controller_path)
    _check_fit(model, controller, controller_path)
    # Only the target is needed, and no terminal set.
    plain = spec.model_copy(update={"mpc": spec.mpc.model_copy(update={"terminal": "none"})})
    with file.locating():
        terminal = compute_terminal(Model(plain), [], starts=spec.verify.starts)
    return Prover(Problem(model, terminal), spec, controller.law, must_arrive=True)
