"""The closed loop of the discrete model and the exported C, as programs.

The loop's state lists the entries of z that move, then the parameters, then the uncertain
constants. What is left of w are the disturbances.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from kernelmpc.certify.proof_control import control, rate_excess
from kernelmpc.certify.proof_coverage import actuator_obstacle, obstacle
from kernelmpc.certify.proof_machine import Task
from kernelmpc.certify.proof_program import Graph, Node, NotApplicable, Program
from kernelmpc.certify.proof_translate import Arithmetic, Rounded
from kernelmpc.core.arrays import Array
from kernelmpc.core.instructions import record
from kernelmpc.core.law import Law
from kernelmpc.core.schedule import Schedule
from kernelmpc.model.actuator import actuator
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Output, Problem

# In operations. Budgets are looked at between runs, so no run may use up several.
_LONGEST_RUN = 10_000_000


def within(t: Node, low: float, high: float) -> Node:
    """The number that is the share t of the way from low to high."""
    graph = t.graph
    value = (graph.node(high) - low) * t + low
    # These change no value, and keep the enclosure from crossing a bound that the range touches.
    return graph.apply("fmin", graph.apply("fmax", value, low), high)


def polynomial(graph: Graph, schedule: Schedule, table: Array, at: list[Node]) -> list[Node]:
    """A scheduled vector (terms, n) at these values."""
    exact = Arithmetic(graph)
    ranges = zip(at, schedule.ranges.tolist(), strict=True)
    unit = [(value - (low + high) / 2) / ((high - low) / 2) for value, (low, high) in ranges]
    unit = [exact("fmin", exact("fmax", value, -1), 1) for value in unit]
    basis = [
        math.prod(
            (exact("pow", *pair) for pair in zip(unit, powers, strict=True)), start=graph.node(1)
        )
        for powers in schedule.powers.tolist()
    ]
    return [graph.dot(column, basis) for column in table.T]


def turns(error: Node, period: float) -> Node:
    return error.graph.apply("floor", error / period + 0.5)


@dataclass(frozen=True, eq=False)
class Loop:
    """Of the terminal ingredients it uses only the problem file's target."""

    problem: Problem
    law: Law
    precision: str

    def __post_init__(self) -> None:
        if reason := obstacle(self.model) or actuator_obstacle(actuator(self.problem)):
            raise NotApplicable(reason)

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def moving(self) -> int:
        return len(self.model.moving)

    @cached_property
    def frozen_ranges(self) -> Array:
        """Of the entries of the state that never move."""
        return np.r_[self.model.parameter_ranges, self.model.unknown_ranges[self.model.held]]

    @property
    def size(self) -> int:
        return self.moving + len(self.frozen_ranges)

    @property
    def disturbances(self) -> Array:
        return self.model.unknown_ranges[~self.model.held]

    @cached_property
    def places(self) -> tuple[Array, Array]:
        """Where each entry of z, and of w, lies among the state and the disturbances."""
        model = self.model
        z = np.argsort(np.r_[model.moving, model.parameters])
        return z, model.nz + np.argsort(np.argsort(~model.held, stable=True))

    @cached_property
    def _held(self) -> dict[str, tuple[float, float]]:
        model = self.model
        unknowns = zip(model.unknowns, model.unknown_ranges.tolist(), model.held, strict=True)
        return {name: (low, high) for name, (low, high), held in unknowns if held}

    @cached_property
    def axes(self) -> dict[str, tuple[float, float]]:
        """The ranges that span the initial set, the uncertain constants among them."""
        drawn = {name: (axis.low, axis.high) for name, axis in self.model.initial_set.axes.items()}
        return {name: ends for name, ends in (drawn | self._held).items() if ends[0] < ends[1]}

    @cached_property
    def start(self) -> Program:
        """From the unit cube onto the initial set, by the map that sampling uses."""
        model, graph = self.model, Graph(len(self.axes))
        initial, exact, zero = model.initial_set, Arithmetic(graph), graph.node(0)
        shares = dict(zip(self.axes, graph.inputs, strict=True))
        # That map rounds each interval's width, and clips. A wider cube makes it reach both ends.
        unit = [shares.get(name, zero) * (1 + 2.0**-50) for name in model.arguments]
        onto = record([initial.unit, initial.target_input], initial.z)
        z = exact.run(onto, unit + [zero] * model.nu)
        if initial.needs_target:
            z = exact.run(onto, unit + exact.run(record([model.z], self.problem.offset), z))
        held = [within(shares.get(name, zero), *ends) for name, ends in self._held.items()]
        return graph.program([*(z[i] for i in np.r_[model.moving, model.parameters]), *held])

    @cached_property
    def step(self) -> Program:
        """From the state and the disturbances to the moving entries and the constraints."""
        model, graph = self.model, Graph(self.size + len(self.disturbances))
        z, w = ([graph.inputs[i] for i in places] for places in self.places)
        real = Rounded(graph, self.precision)
        u = control(real, self.law, z)
        limits = [limit.g for limit in model.limits if limit.kind != "rate"]
        plant = ca.vertcat(model.next[model.moving.tolist(), 0], *limits)
        results = Arithmetic(graph).run(record([model.z, model.u, model.w], plant), z + u + w)
        return graph.program(results + self._rates(real, z, u))

    def _rates(self, real: Rounded, z: list[Node], u: list[Node]) -> list[Node]:
        model, law, found = self.model, self.law, []
        for row, side in np.argwhere(np.isfinite(model.rates)).tolist():
            sign, previous = 2 * side - 1, z[model.previous[row]]
            most = sign * model.rates[row, side]
            g = (u[model.remembered[row]] - previous) * sign - most
            if math.isfinite(law.rates[row, side]) and not law.projection:
                g = real.graph.apply("fmin", g, rate_excess(real, law, row, side, previous, most))
            found.append(g)
        return found

    @cached_property
    def outputs(self) -> list[Output]:
        """Those that have a target."""
        return [output for output in self.problem.outputs if output.target is not None]

    @cached_property
    def error(self) -> Program:
        """From the state to how far each of `outputs` is from the problem file's target."""
        graph = Graph(self.size)
        z, errors = [graph.inputs[i] for i in self.places[0]], []
        for output in self.outputs:
            # The subtraction is left to the graph, since CasADi would round a constant part.
            both = record([self.model.z], ca.vertcat(output.value, output.target))
            value, target = Arithmetic(graph).run(both, z)
            error, period = value - target, output.period
            errors.append(error - turns(error, period) * period if period else error)
        return graph.program(errors)

    def task(self, spans: Array, steps: int) -> Task:
        """To follow the starts for up to so many steps, towards a goal that they never reach."""
        steps = min(steps, max(_LONGEST_RUN // (100 + len(self.step.code)), 500))
        graph, frame = Graph(self.size), np.diag(1 / spans[: self.moving])
        return Task(
            start=self.start,
            step=self.step,
            gauge=graph.program([1]),
            watch=graph.program([]),
            radii=np.zeros(1),
            disturbances=self.disturbances,
            frame=frame,
            unframe=np.linalg.inv(frame),
            spans=spans,
            earliest=1,
            latest=steps,
            patience=steps,
            settling=steps,
        )
