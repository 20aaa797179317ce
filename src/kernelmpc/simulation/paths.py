"""A few closed-loop runs that are kept whole, and the outputs along them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.tables import Group, read_table, write_table
from kernelmpc.model.equations import column
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Problem
from kernelmpc.simulation.simulate import along


@dataclass(frozen=True)
class Paths:
    """Runs of the MPC and then, if there is one, of the law, from the same starts.

    Attributes:
        states: (controllers, steps + 1, runs, nz).
        inputs: (controllers, steps + 1, runs, nu). The last step repeats the one before.
        seen: the controller's argument, which is an estimate if there are sensors. As `inputs`.
    """

    states: Array
    inputs: Array
    seen: Array

    @classmethod
    def of(cls, *runs: tuple[Array, Array, Array]) -> Self:
        """From each controller's states, inputs and arguments, shaped as in `Runs`."""
        states, inputs, seen = map(np.array, zip(*runs, strict=True))
        return cls(states, *(np.concatenate([a, a[:, -1:]], axis=1) for a in (inputs, seen)))

    def write(self, path: Path, model: Model) -> None:
        """One row for each controller and run."""
        names = {"states": model.arguments, "inputs": model.inputs}
        names["seen"] = [f"{name}_seen" for name in model.arguments]
        groups: dict[str, Group] = {
            key: (columns, np.concatenate(getattr(self, key).swapaxes(1, 2)))
            for key, columns in names.items()
        }
        write_table(path, groups, model.arguments + model.inputs, controllers=len(self.states))

    @classmethod
    def read(cls, path: Path) -> Self:
        groups, notes = read_table(path)
        parts = {key: np.split(rows, notes["controllers"]) for key, rows in groups.items()}
        return cls(**{key: np.swapaxes(part, 1, 2) for key, part in parts.items()})


def output_values(problem: Problem, z: Array) -> tuple[Array, Array]:
    """Each of `problem.outputs` at the states (..., nz), and its target or else NaN."""
    outputs = problem.outputs
    targets = [ca.SX(np.nan) if output.target is None else output.target for output in outputs]
    both = along(problem, column([output.value for output in outputs] + targets), z)
    return both[..., : len(outputs)], both[..., len(outputs) :]
