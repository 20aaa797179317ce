"""The text of the C files.

The .c file depends on the law alone, so its bytes are the same during verification and in the
export. What is known only afterwards (the claim, and the box that was seen) is in the header.
"""

import re
import textwrap
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from kernelmpc.base.arrays import Array
from kernelmpc.controller.kernels import KERNELS, embed
from kernelmpc.controller.law import Law
from kernelmpc.controller.step import StepFunction
from kernelmpc.controller.tape import Tape
from kernelmpc.estimator.kalman import loop_of
from kernelmpc.export.scalar import c_function
from kernelmpc.mpc.problem import Problem
from kernelmpc.native.instructions import record
from kernelmpc.reach.settling import Settling
from kernelmpc.spec.schema import DesignSpec


def file_stem(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]|^-", "_", name)


def symbol_prefix(name: str) -> str:
    prefix = file_stem(name).replace("-", "_")
    return prefix if prefix[0].isalpha() else f"mpc_{prefix}"


def comment(text: str) -> str:
    """Text that cannot end or nest a comment, splice a line, or form a trigraph."""
    text = "".join(c if c.isprintable() else " " for c in text).replace("\\", "\\x5c")
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)


def stored(value: float, real: np.dtype[Any]) -> float:
    """The number that the C holds for a value: finite, and 0 in place of a subnormal."""
    info = np.finfo(real)
    number = float(np.clip(value, float(info.min), float(info.max)))
    return float(real.type(number)) if abs(number) >= float(info.tiny) else 0.0


class CSource:
    """Renders the templates for one law."""

    def __init__(self, problem: Problem, spec: DesignSpec, law: Law) -> None:
        self.stem, self.prefix = file_stem(spec.name), symbol_prefix(spec.name)
        self.real = np.dtype(spec.export.precision)
        self._problem, self._law = problem, law
        self._suffix = "f" if self.real == np.float32 else ""
        self._templates = Environment(
            loader=PackageLoader("kernelmpc.export"),
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            keep_trailing_newline=True,
        )
        self._templates.filters |= {"c": self._literal, "comment": comment, "wrap": textwrap.wrap}
        self._templates.globals["function"] = self._function

    def _function(self, name: str, tape: Tape, **parts: int) -> str:
        return c_function(name, tape, parts, self._literal, self._suffix)

    def _literal(self, value: Any) -> str:
        """A number or an array as C, in the export's precision."""
        if np.ndim(value):
            joint = ", " if np.ndim(value) == 1 else ",\n    "
            return "{" + joint.join(map(self._literal, value)) + "}"
        return str(self.real.type(stored(value, self.real))) + self._suffix

    def render(self, template: str, **values: Any) -> str:
        law = self._law
        return self._templates.get_template(f"{template}.j2").render(
            stem=self.stem,
            prefix=self.prefix,
            upper=self.prefix.upper(),
            real="float" if self._suffix else "double",
            f=self._suffix,
            n=len(law.scale),
            nu=law.offset.shape[1],
            law=law,
            **values,
        )

    def code(self) -> str:
        law, kernel = self._law, KERNELS[self._law.kernel]
        terminal, powers = self._problem.terminal, self._problem.terminal.schedule.powers.tolist()
        ranges, centres = law.schedule.ranges, law.stretches * law.centres
        return self.render(
            "controller.c",
            angular=kernel.family == "angular",
            profile=kernel.c_body(self._suffix),
            centres=embed(centres) if kernel.family == "angular" else centres,
            weights=kernel.c_factor * law.weights,
            offset=law.constant_offset(),
            target=terminal.offset[[powers.index(row) for row in law.schedule.powers.tolist()]],
            inverse_scale=1 / law.scale,
            ranges=ranges,
            middles=ranges.mean(1),
            inverse_halves=2 / np.ptp(ranges, axis=1),
            limited=bool(np.isfinite(law.limits).any()),
        )

    @cached_property
    def loop(self) -> StepFunction:
        return loop_of(self._problem)

    def step(self) -> str:
        return self.render("step.c", loop_=self.loop)

    def admits(self, steps: int, settling: Settling | None) -> str:
        """`steps` is the length of a run that need not settle."""
        problem, model = self._problem, self._problem.model
        g = ca.vertcat(ca.SX(0, 1), *(limit.g for limit in model.limits))
        # Rounding must not admit a run that grazes a limit, nor refuse one that the clip holds.
        grain, clips = np.finfo(self.real).eps * problem.size(g), np.isfinite(self._law.rates).any()
        doubt = np.minimum(1e3 * grain, [0.1 * limit.margin for limit in model.limits])
        kinds = np.array([limit.kind for limit in model.limits], str)
        doubt = np.where(kinds == "rate", -4 * grain * clips, doubt * (kinds != "input"))
        outputs = model.nominal_next, problem.error[: model.nx], g + doubt
        return self.render(
            "admits.c",
            plant=record([model.z, model.u], ca.vertcat(*outputs)),
            nx=model.nx,
            limits=len(model.limits),
            steps=settling.steps if settling else steps,
            settling=settling,
        )

    def header(self, box: Array, units: dict[str, str], claim: str, notices: list[str]) -> str:
        """`box` (n, 2) is where the control function returns 0."""
        model = self._problem.model
        return self.render(
            "controller.h",
            box=box,
            units=units,
            claim=claim,
            notices=notices,
            loop_=self.loop,
            sensors=model.sensor_names,
            dt=model.spec.plant.dt,
            arguments=model.arguments,
            inputs=model.inputs,
        )
