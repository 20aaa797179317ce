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
    """A step from (carry, row) to (after, outputs), run in blocks to keep memory small."""

    def __init__(
        self, carry: list[ca.SX], row: ca.SX, after: list[ca.SX], outputs: list[ca.SX]
    ) -> None:
        step = dense_function(
            "step", [ca.veccat(*carry), row], [ca.veccat(*after), ca.veccat(*outputs)]
        )
        self._blocks, self._size = step.mapaccum(_BLOCK), step.nnz_out(1)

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
    """e and K at each step, and the logarithm of how far unstable modes grow during the log."""

    errors: Array
    gains: Array
    growth: float


def _plant(model: Model, loads: Collection[str]) -> list[ca.Function]:
    """The first state from (v, drive), and h and f from (state, v, drive)."""
    constants, told = constants_of(model.spec), model.parameters[: len(model.spec.parameters)]
    sizes = len(constants), model.nx, model.nu, len(loads), model.nu, len(told)
    positions, x, held, load, u, p = (ca.SX.sym("v", size) for size in sizes)
    v, drive = ca.vertcat(positions, x, held, load), ca.vertcat(u, p)

    values = {name: sum(item.range) / 2 for name, item in model.parameter_specs.items()}
    values |= dict(zip(model.unknowns, model.nominal_w, strict=True))
    values |= {name: p[i] for i, name in enumerate(model.spec.parameters)}
    values |= {constant.name: constant.value(positions[i]) for i, constant in enumerate(constants)}
    values |= {load_name(name): load[i] for i, name in enumerate(loads)}
    w, parameters = (
        column(map(values.get, names)) for names in (model.unknowns, model.parameter_specs)
    )

    plant = written_plant(model, before=held)
    z = ca.substitute(
        model.at_rest(model.z),
        ca.vertcat(model.x, model.p, model.u),
        ca.vertcat(x, parameters, held),
    )
    if model.spec.plant.transfer:
        # Its states mean nothing to the user, so they count from the rest under the held inputs.
        z[: model.nx] += ca.substitute(model.initial_set.states, model.z, z)
    first = ca.substitute(plant.start, ca.vertcat(model.z, model.w), ca.vertcat(z, w))

    now, state = ca.SX(plant.state), plant.state
    now[told.tolist(), 0] = p
    h, f = (
        ca.substitute(
            value, ca.vertcat(state, plant.inputs["applied"], model.w), ca.vertcat(now, u, w)
        )
        for value in (plant.outputs["measured"][: len(measured_names(model))], plant.after)
    )
    return [ca.Function("first", [v, drive], [first])] + [
        ca.Function(name, [state, v, drive], [value]) for name, value in (("h", h), ("f", f))
    ]


class Predictor:
    """Runs along any log of a model. `loads` names the inputs whose load is unknown.

    Attributes:
        bounds: (unknowns, 2), those of v.
    """

    def __init__(self, model: Model, loads: Collection[str]) -> None:
        self.model, self.constants = model, constants_of(model.spec)
        self.readings = measured_names(model)
        self.bounds = np.r_[
            np.tile([0, 1], (len(self.constants), 1)),
            np.tile([-np.inf, np.inf], (model.nx, 1)),
            model.input_bounds,
            np.reshape([model.spec.loads[name] for name in loads], (-1, 2)),
        ]
        first, h, f = _plant(model, loads)
        (state, v, drive), nx, ny = f.sx_in(), model.nx, len(self.readings)
        last, y, seen, age, noise = (ca.SX.sym(n, ny) for n in ("h", "y", "seen", "age", "noise"))
        # The memory holds the last step's h too, since a reading may lie between two steps.
        memory, row = ca.vertcat(state, last), ca.vertcat(drive, y, seen, age)
        start = ca.vertcat(first(v, drive), h(first(v, drive), v, drive))
        self._first = ca.Function("first", [v, drive], [start, ca.jacobian(start, v)])
        now = h(state, v, drive)
        error = seen * (y - now + age * (now - last))

        def corrected(gain: ca.SX) -> tuple[ca.SX, ca.SX]:
            better = ca.vertcat(state[:nx] + gain @ error, state[nx:, 0])
            return better, ca.vertcat(f(better, v, drive), h(better, v, drive))

        gain, slopes = ca.SX.sym("gain", nx, ny), ca.SX.sym("slopes", memory.numel(), v.numel())
        after, given = corrected(gain)[1], ca.vertcat(row, ca.vec(gain))
        self._plain = _Recursion([memory, v], given, [after, v], [error, now])
        seeds = ca.vertcat(slopes, ca.SX.eye(v.numel()))
        moved = ca.jtimes(ca.vertcat(error, after), ca.vertcat(memory, v), seeds)
        self._sloped = _Recursion(
            [memory, v, slopes], given, [after, v, moved[ny:, :]], [moved[:ny, :].T]
        )

        covariance = ca.SX.sym("covariance", nx, nx)
        a = ca.jacobian(f(state, v, drive)[:nx], state[:nx])
        c = ca.diag(seen) @ ca.jacobian(now, state[:nx])
        kalman = ca.solve(c @ covariance @ c.T + ca.diag(noise**2), c @ covariance).T
        better, after = corrected(kalman)
        ahead = a @ (covariance - kalman @ c @ covariance) @ a.T
        ahead = (ahead + ahead.T) / 2 + ca.diag((after[:nx] - better[:nx]) ** 2)
        self._filter = _Recursion(
            [memory, v, noise, covariance], row, [after, v, noise, ahead], [error, kalman]
        )
        self._a = ca.Function("a", [state, v, drive], [a])

    def _start(self, v: Array, samples: Samples) -> tuple[Array, Array]:
        memory, slopes = self._first(v, samples.drive[0])
        return memory.full().ravel(), slopes.full()

    def _rows(self, samples: Samples, gains: Array | None) -> Array:
        shape = len(samples.drive), self.model.nx * len(self.readings)
        return np.c_[samples.rows, np.zeros(shape) if gains is None else gains]

    def guess(self, positions: Array, samples: Samples) -> Array:
        """v for these constants: the middle of the initial set, moved to the first readings."""
        model, count, ny = self.model, len(positions), len(self.readings)
        own = slice(count, count + self.model.nx)
        x = np.zeros(self.model.nx) if model.spec.plant.transfer else model.initial_states.mean(1)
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
        carry = np.r_[carry, np.zeros(self.model.nx**2)]
        found, states = self._filter(carry, samples.rows, self._a.size1_in(0))
        a = self._a(states.T, v, samples.drive[::_BLOCK].T).full().T
        radii = np.abs(np.linalg.eigvals(np.nan_to_num(a).reshape(len(states), self.model.nx, -1)))
        errors, gains = np.split(found, [len(self.readings)], axis=1)
        return Filtered(errors, gains, _BLOCK * np.log(radii.max(1, initial=1)).sum())
