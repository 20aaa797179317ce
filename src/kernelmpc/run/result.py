"""What `kernelmpc.run` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kernelmpc.certify.certificate_file import Certificate
from kernelmpc.core import compiler
from kernelmpc.core.arrays import Array
from kernelmpc.core.controller import Controller
from kernelmpc.core.controller_file import read_controller
from kernelmpc.core.errors import KernelMpcError, suggest
from kernelmpc.core.files import read_json
from kernelmpc.export.compiled import CompiledLaw
from kernelmpc.model.step import loop_of
from kernelmpc.mpc.checks import Checked
from kernelmpc.run.report import summary_html
from kernelmpc.run.summary import summarise
from kernelmpc.simulation.closed_loop import ClosedLoop
from kernelmpc.simulation.paths import output_values
from kernelmpc.simulation.simulate import Policy, Simulator, along


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A finished run. It stays as it is when a later run changes its folder.

    Attributes:
        certificate: the content of certificate.json.
        controller: the certified controller, or else the best one that was found.
        folder: holds the report, the figures and the C code.
    """

    certificate: dict[str, Any]
    controller: Controller
    folder: Path
    _checked: Checked
    _pictures: dict[str, bytes]

    @classmethod
    def read(cls, folder: Path, checked: Checked) -> Self:
        shown = ("trajectories", "law")
        pictures = {name: (folder / "figures" / f"{name}.png").read_bytes() for name in shown}
        controller = read_controller(folder / "controller.json")
        return cls(read_json(folder / "certificate.json"), controller, folder, checked, pictures)

    @property
    def certified(self) -> bool:
        return bool(self.certificate["certified"])

    def simulate(
        self,
        start: Mapping[str, float] | ArrayLike,
        *,
        steps: int | None = None,
        uncertain: Mapping[str, float] | None = None,
    ) -> pd.DataFrame:
        """One closed loop of the exported C on the plant as written, without noise or disturbances.

        Args:
            start: the states and parameters, by name or in the order of `controller.arguments`.
                Past inputs, loads and states whose `initial` is an expression may be given too,
                and otherwise start as in the certificate. A transfer function starts at rest.
            steps: by default, `verify.steps`.
            uncertain: values for the constants that the certificate draws, by the names in its
                `uncertain`. The others are nominal.

        Returns:
            The file's outputs, the arguments and the inputs, indexed by time. The last row has no
            input. The states that realise a transfer function are left out.
        """
        problem, model = self._checked.problem, self._checked.problem.model
        steps = self._checked.spec.verify.steps if steps is None else steps
        if not isinstance(steps, Integral) or steps < 1:
            raise KernelMpcError(f"steps must be a whole number of at least 1; got {steps!r}")
        named = self._named(start)
        z, unknowns = (
            self._argument(named),
            np.tile(self._constants(uncertain or {}), (1, steps, 1)),
        )
        runs = self._plant.run(self._policy(z, named), z, unknowns)
        inputs = np.r_[runs.inputs[:, 0], np.full((1, model.nu), np.nan)]
        time = pd.Index(model.spec.plant.dt * np.arange(len(inputs)), name="time")
        table = pd.DataFrame(np.c_[runs.states[:, 0], inputs], time, model.arguments + model.inputs)
        outputs = output_values(problem, runs.states[:, 0])[0].T
        for output, values in reversed(list(zip(problem.outputs, outputs, strict=True))):
            if output.name not in table:
                table.insert(0, output.name, values)
        return table.drop(columns=[name for name in model.states if name not in model.spec.states])

    @cached_property
    def _compiled(self) -> CompiledLaw | None:
        problem, spec = self._checked.problem, self._checked.spec
        return CompiledLaw(problem, spec, self.controller.law) if compiler.available() else None

    @cached_property
    def _plant(self) -> Simulator:
        around = ClosedLoop.round_firmware if self._compiled else ClosedLoop.round_law
        return Simulator(self._checked.problem, around(self._checked.problem))

    def _policy(self, z: Array, named: Mapping[str, float]) -> Policy:
        if not self._compiled:
            return self.controller.law
        model, loop = self._checked.problem.model, self._compiled.start(1, z)
        if any(model.arguments[at] in named for at in model.previous):
            held = loop_of(self._checked.problem).held[None].copy()
            held[:, model.remembered] = z[:, model.previous]
            loop.applied(held)
        return loop

    def _constants(self, values: Mapping[str, float]) -> Array:
        """The model's w, with these values in it."""
        model = self._checked.problem.model
        w, names = model.nominal_w.copy(), np.array(model.unknowns)[model.held].tolist()
        for name, value in values.items():
            if name not in names:
                hint = "It belongs in start." if name in model.arguments else suggest(name, names)
                raise KernelMpcError(f"uncertain: '{name}' is not drawn for a run. {hint}".strip())
            at = model.unknowns.index(name)
            low, high = model.unknown_ranges[at]
            # The line that holds a dead time is no longer than its range needs.
            if not (isinstance(value, Real) and low <= value <= high):
                raise KernelMpcError(f"uncertain: {name} must be a number in [{low:g}, {high:g}]")
            w[at] = value
        return w

    def _named(self, start: Mapping[str, float] | ArrayLike) -> dict[str, float]:
        model, arguments = self._checked.problem.model, self.controller.arguments
        drawn = [name for name in model.spec.states if name in model.initial_set.axes]
        needed = [*drawn, *model.spec.parameters]
        try:
            if isinstance(start, Mapping | pd.Series):
                named = {name: float(value) for name, value in start.items()}
            else:
                values = np.asarray(start, float).ravel().tolist()
                order = needed if len(values) == len(needed) else arguments
                named = dict(zip(order, values, strict=True))
        except (TypeError, ValueError):
            raise KernelMpcError(f"start must give a number for {', '.join(needed)}") from None
        for name in [*named, *needed]:
            if name not in arguments:
                hint = suggest(str(name), arguments)
                hint = "Pass it in `uncertain`." if name in model.unknowns else hint
                raise KernelMpcError(f"start: unknown name '{name}'. {hint}")
            if not np.isfinite(named.get(name, np.nan)):
                raise KernelMpcError(f"start must give a finite number for {name}")
        return named

    def _argument(self, named: Mapping[str, float]) -> Array:
        """The whole first argument, (1, nz)."""
        problem = self._checked.problem
        model = problem.model
        # The past inputs' default follows the parameters, so those are placed first.
        unit = np.full((1, model.nz), 0.5)
        stated = list(zip(model.previews, model.spec.parameters.items(), strict=False))
        for at, (name, item) in stated:
            unit[0, at[0]] = np.interp(named[name], item.range, (0, 1))
        z = problem.starts(unit)
        for at, (name, _) in stated:
            z[0, at] = named[name]
        # What is given stands, and what follows from it is worked out anew.
        given = [model.arguments.index(name) for name in named]
        z[0, given] = list(named.values())
        z[:, : model.nx] = along(problem, model.initial_set.states, z)
        z[0, given] = list(named.values())
        for present, past in model.lags.items():
            z[0, np.setdiff1d(past, given)] = z[0, present]
        return z

    def __repr__(self) -> str:
        headline = summarise(Certificate.model_validate(self.certificate)).headline
        return f"<Result in {self.folder}. {headline}>"

    def _repr_html_(self) -> str:
        return summary_html(self.certificate, self._pictures, self.folder)
