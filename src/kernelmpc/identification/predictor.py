"""The plant as it is written, driven by a log: the errors in its readings, and their derivatives.

    e(k) = y(k) − h(x(k)),    x(k+1) = f(x(k) + K(k) e(k), u(k))

With K = 0 that is a free simulation. An unstable plant would run away from its log, so there K is
the gain of an extended Kalman filter. The unknowns v are the constants' positions, and then the
log's own: its first state, the inputs that were held before it, and any loads.
"""

from collections.abc import Collection
from dataclasses import dataclass

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.instructions import dense_function
from kernelmpc.identification.constants import constants_of
from kernelmpc.identification.samples import Samples, measured_names
from kernelmpc.model.equations import column
from kernelmpc.model.model import Model
from kernelmpc.model.plant import written_plant
from kernelmpc.model.schema import load_name

_BLOCK = 25
# The filter takes a reading's noise for this share of its spread, and each change of a state for
# wholly uncertain. That needs no scale from the user, and any gain that stabilises will do.
_NOISE = 0.3


class _Recursion:
    """Runs a step from (state, memory, v, row) to (state, memory, output) along a log."""

    def __init__(self, carry: list[ca.SX], row: ca.SX, after: list[ca.SX], output: ca.SX) -> None:
        step = dense_function(
            "step", [column(map(ca.vec, carry)), row], [column(map(ca.vec, after)), output]
        )
        self._blocks, self._size = step.mapaccum(_BLOCK), output.numel()

    def __call__(self, carry: Array, rows: Array, kept: int = 0) -> tuple[Array, Array]:
        """Each step's output, and the first `kept` entries of the carry at each block's start."""
        padded = np.pad(rows, ((0, -len(rows) % _BLOCK), (0, 0)), "edge").copy("C")
        outputs, starts = np.empty((len(padded), self._size)), []
        before, after = np.array(carry), np.empty((_BLOCK, len(carry)))
        buffer, evaluate = self._blocks.buffer()
        buffer.set_arg(0, before.data)
        buffer.set_res(0, after.data)
        for first in range(0, len(padded), _BLOCK):
            starts.append(before[:kept].copy())
            buffer.set_arg(1, padded[first:].data)
            buffer.set_res(1, outputs[first:].data)
            evaluate()
            before[:] = after[-1]
        return outputs[: len(rows)], np.array(starts)


@dataclass(frozen=True)
class Filtered:
    """Attributes:
    errors, gains: e and K at each step.
    growth: the logarithm of how far the plant's unstable modes grow in the course of the log.
    """

    errors: Array
    gains: Array
    growth: float


class Predictor:
    """Args:
    loads: the inputs whose load is unknown.
    """

    def __init__(self, model: Model, loads: Collection[str]) -> None:
        self.model, self.constants = model, constants_of(model.spec)
        self.readings = measured_names(model)
        spec, plant, ny = model.spec, written_plant(model), len(self.readings)
        own, told = list(range(model.nx)), model.parameters[: len(spec.parameters)].tolist()
        self._own = own

        positions, x = ca.SX.sym("position", len(self.constants)), ca.SX.sym("x", len(own))
        held, load = ca.SX.sym("held", model.nu), ca.SX.sym("load", len(loads))
        v = ca.vertcat(positions, x, held, load)
        self.bounds = np.r_[
            np.tile([0, 1], (len(self.constants), 1)),
            np.tile([-np.inf, np.inf], (len(own), 1)),
            model.input_bounds,
            np.reshape([spec.loads[name] for name in loads], (-1, 2)),
        ]
        values = {c.name: c.value(positions[i]) for i, c in enumerate(self.constants)}
        values |= {load_name(name): load[i] for i, name in enumerate(loads)}
        w = column(
            values.get(n, nominal)
            for n, nominal in zip(model.unknowns, model.nominal_w, strict=True)
        )
        u, p = ca.SX.sym("u", model.nu), ca.SX.sym("p", len(told))
        estimated = [
            values.get(name, sum(item.range) / 2)
            for name, item in list(model.parameter_specs.items())[len(told) :]
        ]

        z = ca.Function("z", [model.x, model.p, model.u], [model.at_rest(model.z)])
        if spec.plant.transfer:
            x = x
        start = ca.Function("start", [model.z, model.w], [plant.start])(
            z(x, column([p, *estimated]), held), w
        )

        arguments = [plant.state, plant.inputs["applied"], model.w]
        sense = ca.Function("h", arguments[::2], [plant.outputs["measured"][:ny]])
        move = ca.Function("f", arguments, [plant.after])
        state = ca.SX.sym("state", plant.state.numel())
        now = ca.SX(state)
        now[told, 0] = p
        self._h = ca.Function("h", [state, v, u, p], [sense(now, w)])
        self._f = ca.Function("f", [state, v, u, p], [move(now, u, w)])
        first = ca.vertcat(start, self._h(start, v, u, p))
        drive = ca.vertcat(u, p)
        self._first = ca.Function("first", [v, drive], [first, ca.jacobian(first, v)])
        self._build(state, v, u, p)

    def _build(self, state: ca.SX, v: ca.SX, u: ca.SX, p: ca.SX) -> None:
        own, ny = self._own, len(self.readings)
        last, y, seen, age, noise = (ca.SX.sym(n, ny) for n in ("h", "y", "seen", "age", "noise"))
        gain, row = ca.SX.sym("gain", len(own), ny), ca.vertcat(u, p, y, seen, age)
        memory, h = ca.vertcat(state, last), self._h(state, v, u, p)
        error = seen * (y - h + age * (h - last))

        def corrected(gain: ca.SX) -> tuple[ca.SX, ca.SX]:
            better = ca.SX(state)
            better[own, 0] += gain @ error
            return better, ca.vertcat(self._f(better, v, u, p), self._h(better, v, u, p))

        after, given = corrected(gain)[1], ca.vertcat(row, ca.vec(gain))
        self._plain = _Recursion([memory, v], given, [after, v], ca.vertcat(error, h))
        slopes = ca.SX.sym("slopes", memory.numel(), v.numel())
        seeds = ca.vertcat(slopes, ca.SX.eye(v.numel()))
        moved = ca.jtimes(ca.vertcat(error, after), ca.vertcat(memory, v), seeds)
        self._sloped = _Recursion(
            [memory, v, slopes], given, [after, v, moved[ny:, :]], ca.vec(moved[:ny, :].T)
        )

        covariance = ca.SX.sym("covariance", len(own), len(own))
        a = ca.jacobian(self._f(state, v, u, p)[own], state[own])
        c = ca.diag(seen) @ ca.jacobian(h, state[own])
        kalman = ca.solve(c @ covariance @ c.T + ca.diag(noise**2), c @ covariance).T
        better, after = corrected(kalman)
        ahead = a @ (covariance - kalman @ c @ covariance) @ a.T
        ahead = (ahead + ahead.T) / 2 + ca.diag((after[own] - better[own]) ** 2)
        self._filter = _Recursion(
            [memory, v, noise, covariance],
            row,
            [after, v, noise, ahead],
            ca.vertcat(error, ca.vec(kalman)),
        )
        self._a = ca.Function("a", [state, v, ca.vertcat(u, p)], [a])

    def _start(self, v: Array, samples: Samples) -> tuple[Array, Array]:
        memory, slopes = self._first(v, samples.drive[0])
        return memory.full().ravel(), slopes.full()

    def _rows(self, samples: Samples, gains: Array | None) -> Array:
        shape = len(samples.drive), len(self._own) * len(self.readings)
        return np.c_[samples.rows, np.zeros(shape) if gains is None else gains]

    def guess(self, positions: Array, samples: Samples) -> Array:
        """v for these constants: the middle of the initial set, moved to the first readings."""
        model, count, ny = self.model, len(positions), len(self.readings)
        own = slice(count, count + len(self._own))
        x = np.zeros(len(self._own)) if model.spec.plant.transfer else model.initial_states.mean(1)
        loads = self.bounds[own.stop + model.nu :].mean(1)
        v = np.clip(np.r_[positions, x, samples.drive[0, : model.nu], loads], *self.bounds.T)
        logged, first = samples.seen.any(0), samples.readings[samples.seen.argmax(0), range(ny)]
        memory, slopes = self._start(v, samples)
        miss, slope = (first - memory[-ny:])[logged], slopes[-ny:, own][logged]
        if np.isfinite(np.c_[miss, slope]).all():
            v[own] += np.linalg.lstsq(slope, miss)[0]
        return v

    def predict(self, v: Array, samples: Samples, gains: Array | None) -> list[Array]:
        """e and h(x), each (steps, readings)."""
        carry = np.r_[self._start(v, samples)[0], v]
        return np.split(self._plain(carry, self._rows(samples, gains))[0], 2, axis=1)

    def jacobian(self, v: Array, samples: Samples, gains: Array | None) -> Array:
        """∂e/∂v, as (steps, readings, unknowns)."""
        memory, slopes = self._start(v, samples)
        found, _ = self._sloped(np.r_[memory, v, slopes.ravel("F")], self._rows(samples, gains))
        return found.reshape(len(found), -1, len(v))

    def filtered(self, v: Array, samples: Samples) -> Filtered:
        carry = np.r_[self._start(v, samples)[0], v, _NOISE * samples.spread]
        carry = np.r_[carry, np.zeros(len(self._own) ** 2)]
        found, states = self._filter(carry, samples.rows, self._a.size1_in(0))
        a = self._a(states.T, v, samples.drive[::_BLOCK].T).full().T
        radii = np.abs(np.linalg.eigvals(np.nan_to_num(a).reshape(len(states), len(self._own), -1)))
        errors, gains = np.split(found, [len(self.readings)], axis=1)
        return Filtered(errors, gains, _BLOCK * np.log(radii.max(1, initial=1)).sum())
