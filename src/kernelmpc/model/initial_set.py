"""The initial set, as one map from the unit cube. Sampling, the proof and the reports share it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.batch import BatchFunction
from kernelmpc.core.errors import ProblemError
from kernelmpc.core.instructions import dense_function
from kernelmpc.model.equations import Equations, column
from kernelmpc.model.functions import clip
from kernelmpc.model.layout import Layout
from kernelmpc.model.motion import preview_path, within
from kernelmpc.model.realisation import TIME
from kernelmpc.model.schema import ModelSpec, load_name


@dataclass(frozen=True)
class Axis:
    """An entry of z that is uniform in [low, high]. It has the same `index` in the unit cube."""

    index: int
    low: float
    high: float


class InitialSet:
    """z at step 0. Before that, each input, parameter and state has been steady.

    Args:
        nominal: sets the unknowns w in an expression to their nominal values.

    Attributes:
        z: the start, in the symbols `unit` and `target_input`.
        unit: (nz,), uniform in the unit cube. Only the axes and the previews use their entries.
        target_input: (nu,), the target of each input. An input with no `initial` has been there.
        axes: the entries of z that are drawn from an interval, or are fixed numbers.
        derived: what each other entry is, in words.
        tied: whether some state's start depends on another variable, so that the set is no box.
        states: (nx,), the start of the states, in the axes' own symbols in z.
    """

    def __init__(
        self, spec: ModelSpec, texts: Equations, layout: Layout, nominal: Callable[[ca.SX], ca.SX]
    ) -> None:
        self._spec, self._layout = spec, layout
        self.unit = ca.SX.sym("unit", layout.nz)
        self.target_input = ca.SX.sym("target_input", layout.nu)
        self.axes: dict[str, Axis] = {}
        self.derived: dict[str, str] = {}
        self.z = ca.SX.zeros(layout.nz)

        self._start_parameters()
        self._before = self._start_inputs(texts)
        self.states = ca.SX(layout.x)
        for i, (name, state) in enumerate(spec.states.items()):
            if isinstance(state.initial, str):
                self.states[i], self.derived[name] = texts.tied[name], state.initial
            else:
                self._draw(i, *state.initial)
        if texts.transfer:
            rest = column(state.rest for state in texts.transfer.states)
            rest = nominal(texts.actuated(rest, loaded=False))
            self.states = ca.substitute(rest, layout.u, self._before)
            self.derived |= dict.fromkeys(texts.states, "at rest")
        self._path = self.states
        self.states = self.earlier(0)
        self.tied = len(ca.symvar(self.states)) > 0 and bool(texts.tied or texts.transfer)
        self.z[: layout.nx] = ca.substitute(self.states, layout.z, self.z)
        for present, at in layout.lags.items():
            self._derive(at, self.z[present], layout.arguments[present])

    def earlier(self, steps: int) -> ca.SX:
        """`states`, so many steps before step 0. They differ where an integrator has drifted."""
        return ca.substitute(self._path, TIME, ca.SX(-steps))

    def inputs_before(self, target: ca.SX | None = None) -> ca.SX:
        """(nu,), what the inputs were before step 0, in z.

        Args:
            target: (nu,), the target input in z, for those that the file leaves open. Else 0.
        """
        target = ca.SX.zeros(self._layout.nu) if target is None else target
        return ca.substitute(self._before, self.target_input, target)

    def _draw(self, index: int, low: float, high: float) -> None:
        self.z[index] = within(low, high, self.unit[index])
        self.axes[self._layout.arguments[index]] = Axis(index, low, high)
        self.axes = dict(sorted(self.axes.items(), key=lambda item: item[1].index))

    def _derive(self, places: Array, value: ca.SX, words: str) -> None:
        for index in places.tolist():
            self.z[index], self.derived[self._layout.arguments[index]] = value, words

    def _start_parameters(self) -> None:
        spec, layout = self._spec, self._layout
        loads = {load_name(name): ends for name, ends in spec.loads.items()}
        for at, (name, item) in zip(layout.previews, spec.all_parameters.items(), strict=True):
            self._draw(int(at[0]), *loads.get(name, item.range))
            path = preview_path(item, [self.unit[i] for i in at.tolist()])
            for k in range(1, len(at)):
                self._derive(
                    at[[k]], path[k], f"the value that follows {layout.arguments[at[k - 1]]}"
                )

    def _start_inputs(self, texts: Equations) -> ca.SX:
        """Fill in the past inputs. Returns each input before step 0, as a number or as U_prev."""
        layout, before = self._layout, ca.SX.zeros(self._layout.nu)
        history = dict(zip(layout.remembered.tolist(), layout.history, strict=True))
        for i, (name, item) in enumerate(self._spec.inputs.items()):
            initial = item.initial
            if texts.transfer and not initial:
                centre = float(
                    np.clip(texts.transfer.operating_point.get(name, 0), *item.tightened)
                )
                initial = centre, centre
            if i not in history:
                if initial and not (texts.transfer or item.levels):
                    cause = "it has an effect only beside rate, rate_weight, levels or a delay"
                    raise ProblemError(("inputs", name, "initial"), cause)
                before[i] = initial[0] if initial else clip(self.target_input[i], *item.tightened)
            elif initial:
                first = int(history[i][0])
                self._draw(first, *initial)
                self._derive(history[i][1:], self.z[first], layout.arguments[first])
                before[i] = layout.z[first]
            else:
                value = clip(self.target_input[i], *item.tightened)
                self._derive(history[i], value, f"the target of {name}")
                before[i] = layout.z[int(history[i][0])]
        return before

    @cached_property
    def needs_target(self) -> bool:
        """Whether some input's past starts at its target."""
        return bool(ca.depends_on(self.z, self.target_input))

    @cached_property
    def _function(self) -> BatchFunction:
        function = dense_function("start", [self.unit, self.target_input], [self.z])
        return BatchFunction(function, compiled=False)

    def sample(self, unit: Array, target_input: Callable[[Array], Array] | None = None) -> Array:
        """Map points (batch, nz) of the unit cube onto starts (batch, nz).

        Args:
            target_input: from rows of z to the target inputs (batch, nu) that go with their
                parameters. Without it, those are taken as 0.
        """
        (z,) = self._function(unit, np.zeros((len(unit), self._layout.nu)))
        if not (target_input and self.needs_target):
            return z
        # Until the first reading, the controller takes what it estimates to be nominal.
        for index in self._layout.estimated:
            axis = self.axes[name := self._layout.arguments[index]]
            constant = self._spec.uncertain.get(name)
            z[:, index] = constant.nominal_value if constant else (axis.low + axis.high) / 2
        return self._function(unit, target_input(z))[0]
