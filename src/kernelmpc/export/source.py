"""The text of the C files.

The .c file depends on the law alone, so its bytes are the same during verification and in the
export. What is known only afterwards (the claim, and the box that was seen) is in the header.
"""

import re
import textwrap
from functools import cache, cached_property
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from kernelmpc.core.arrays import Array
from kernelmpc.core.escaping import file_stem
from kernelmpc.core.instructions import record
from kernelmpc.core.law import Law
from kernelmpc.core.step import StepFunction
from kernelmpc.core.tape import Tape
from kernelmpc.core.tracing import apply, replay, trace
from kernelmpc.export.c_printer import CPrinter
from kernelmpc.export.shipped import KernelSum, ShippedLaw
from kernelmpc.model.estimator_outliers import PATIENCE
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec
from kernelmpc.model.step import loop_of


def symbol_prefix(name: str) -> str:
    prefix = file_stem(name).replace("-", "_")
    return prefix if prefix[0].isalpha() else f"mpc_{prefix}"


def comment(text: str) -> str:
    """Text that cannot end or nest a comment, splice a line, or form a trigraph."""
    text = "".join(c if c.isprintable() else " " for c in text).replace("\\", "\\x5c")
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)


@cache
def _templates(real: np.dtype) -> Environment:
    def literal(value: Any) -> str:
        """A number or an array as C."""
        if not np.ndim(value):
            return CPrinter(real).literal(value)
        joint = ", " if np.ndim(value) == 1 else ",\n    "
        return "{" + joint.join(map(literal, value)) + "}"

    def function(name: str, tape: Tape, **parts: int) -> str:
        return CPrinter(real).function(name, tape, parts)

    templates = Environment(
        loader=PackageLoader("kernelmpc.export"),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"c": literal, "comment": comment, "wrap": textwrap.wrap}
    templates.globals["function"] = function
    return templates


class CSource:
    """Renders the templates for one law.

    Args:
        loop: a stored step. One that is built again may differ in its last digits.
    """

    def __init__(
        self, problem: Problem, spec: DesignSpec, law: Law, loop: StepFunction | None = None
    ) -> None:
        self.stem, self.prefix = file_stem(spec.name), symbol_prefix(spec.name)
        self.real = np.dtype(spec.export.precision)
        self._problem, self._law, self._loop = problem, law, loop

    def render(self, template: str, **values: Any) -> str:
        law, single = self._law, self.real == np.float32
        return (
            _templates(self.real)
            .get_template(f"{template}.j2")
            .render(
                stem=self.stem,
                prefix=self.prefix,
                upper=self.prefix.upper(),
                real="float" if single else "double",
                f="f" if single else "",
                bits=8 * self.real.itemsize,
                n=len(law.scale),
                nu=law.offset.shape[1],
                law=law,
                **values,
            )
        )

    def _target_input(self) -> Tape:
        """From z. A parameter that is not finite counts as the middle of its range."""
        model = self._problem.model
        offset, middle = record([model.p], self._problem.offset), model.parameter_ranges.mean(1)

        def target_input(z: Array) -> Array:
            return replay(offset, apply("finite_or", z[:, model.parameters], middle))

        return trace(target_input, model.nz)

    def code(self) -> str:
        """NAME.c."""
        shipped = ShippedLaw(self._law)
        summed = any(isinstance(step[0], KernelSum) for step in shipped.control.steps)
        return self.render(
            "controller.c",
            shipped=shipped,
            summed=summed,
            at_rest=shipped.at_rest(self.real) if shipped.paired else None,
            target_input=self._target_input(),
        )

    @cached_property
    def loop(self) -> StepFunction:
        return self._loop or loop_of(self._problem)

    def step(self) -> str:
        """NAME_step.c."""
        return self.render("step.c", loop_=self.loop, act=self._act())

    def _act(self) -> Tape:
        """The actuator's tape. An outer level that would be rounded beyond itself is moved in."""
        model, act = self._problem.model, self.loop.act
        switched = np.array([bool(item.levels) for item in model.spec.inputs.values()])
        ends = np.where(switched[:, None], model.input_bounds, 0)
        rounded = ends.astype(self.real)
        beyond = (rounded - ends) * [-1, 1] > 0
        low, high = np.where(beyond, np.nextafter(rounded, rounded[:, ::-1]), [-np.inf, np.inf]).T
        return trace(
            lambda x: apply("at_most", apply("at_least", replay(act, x), low), high), act.inputs
        )

    def declarations(self) -> str:
        """A header that says nothing of the law, for builds that do not ship."""
        box = np.tile([-1, 1], (self._problem.model.nz, 1))
        return self.render("declarations.h", box=box, loop_=self.loop, dt=1)

    def header(
        self,
        box: Array,
        units: dict[str, str],
        claim: str,
        notices: list[str],
        *,
        settles: bool = False,
    ) -> str:
        """NAME.h.

        Args:
            box: (n, 2), where the control function returns 0.
            settles: whether NAME_admits asks a run to settle.
        """
        model = self._problem.model
        return self.render(
            "controller.h",
            box=box,
            units=units,
            claim=claim,
            notices=notices,
            settles=settles,
            loop_=self.loop,
            switched=any(item.levels for item in model.spec.inputs.values()),
            patience=PATIENCE,
            sensors=model.sensor_names,
            dt=model.spec.plant.dt,
            arguments=model.arguments,
            inputs=model.inputs,
        )
