"""NAME_selftest.c: arguments and runs that reach all parts of the C, with Python's results."""

import math
from collections.abc import Iterable

import numpy as np

from kernelmpc.certify.admits import Admits
from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.core.running import Running
from kernelmpc.export.c_printer import CPrinter
from kernelmpc.export.rounding_noise import Noise, agreed, by_copy, copied
from kernelmpc.export.source import CSource
from kernelmpc.model.problem import Problem
from kernelmpc.model.sensors import readings_along
from kernelmpc.simulation.closed_loop import ClosedLoop
from kernelmpc.simulation.sampling import Stream, draw_unknowns
from kernelmpc.simulation.simulate import Simulator

_VECTORS, _STARTS, _TICKS, _MOST_TICKS = 16, 10, 40, 200
# How far each run starts from its target, as a share of the way to a start of the initial set.
# Near the target the inputs are not saturated, and so tell of every term.
_DISTANCES = np.array([0.03, 0.1, 0.3, 1])


class SelfTest:
    """The tables of one controller's self-test.

    Args:
        box: (nz, 2), where NAME_control returns 0.
        states: (count, nz), where the MPC goes.

    Attributes:
        z, status: the arguments at which NAME_control is checked, and what it must return.
    """

    def __init__(
        self, problem: Problem, source: CSource, law: Law, box: Array, states: Array
    ) -> None:
        self._problem, self._source, self._law, self._box = problem, source, law, box
        self._noise, self._rng = Noise(source.real), np.random.default_rng(0)
        # A periodic state has no box.
        self._ends = np.where(problem.model.periods[:, None] > 0, _span(states), box)
        inside = self._ends + 0.01 * np.diff(self._ends) * [1, -1]
        self._states = self._stored(np.clip(states, *inside.T))
        outside = self._ends + 0.05 * np.diff(self._ends) * [-1, 1]
        self.z = self._stored(np.r_[self._telling(), inside.T, outside.T])
        self._noisy_law = self._noise.law(law)
        self.status = ((self.z < box[:, 0]) | (self.z > box[:, 1])).any(1).astype(int)

    def _stored(self, values: Array) -> Array:
        return values.astype(self._source.real).astype(float)

    def _telling(self) -> Array:
        """Arguments in the box at which no clip hides the law: near each centre, and at random."""
        law, (low, high) = self._law, self._ends.T
        anywhere = self._rng.uniform(low, high, (64 * _VECTORS, len(low)))
        near = self._problem.target(anywhere)[0]
        near += self._rng.random((len(near), 1)) ** 2 * (anywhere - near)
        pool = self._rng.permutation(np.r_[self._states[: len(near)], anywhere, near])
        pool = np.clip(pool, 0.99 * low + 0.01 * high, 0.01 * low + 0.99 * high)
        free = np.isclose(law(pool), law.unclipped(pool), rtol=1e-9, atol=0).mean(1)
        order = np.argsort(-free, kind="stable")
        terms = np.abs(law.design_matrix(law.prior(pool)[0])) * (free[:, None] + 1e-3)
        chosen = [*order[:_VECTORS], *order[-_VECTORS // 2 :], *terms.argmax(0)]
        return pool[list(dict.fromkeys(chosen))]

    def _vectors(self) -> list[str]:
        model, near = self._problem.model, self._noise.near(self._noisy_law(copied(self.z)))
        # Without its first entry, and without any.
        broken = np.r_[self.z[:2], self.z[-4:], self.z[:1] * np.nan]
        broken[:, 0] = np.nan
        known = np.where(
            np.isnan(p := broken[:, model.parameters]), model.parameter_ranges.mean(1), p
        )
        target = self._problem.terminal.at(known)[1]
        slack = np.broadcast_to(near[..., 1].max(0), target.shape)
        near = np.r_[near, np.stack([target, slack], axis=-1)]
        return self._rows(np.r_[self.z, broken], near, np.r_[self.status, [2] * len(broken)])

    def _starts(self, admits: Admits) -> dict[str, object]:
        """Where NAME_admits and its model are checked."""
        model, scale = self._problem.model, self._problem.terminal.z_scale
        z = np.r_[self._states[:_STARTS], self.z[-_STARTS:]]
        u = self._stored(self._law(self._rng.permutation(z)))
        weights, digests = self._noise.digest(self._noise.tape(admits.model)(copied(z), copied(u)))
        # A run amplifies rounding, so its verdict must survive a far larger change.
        nudged = copied(z)
        nudges = self._rng.uniform(-2e-3, 2e-3, (len(nudged), model.nx))
        nudged[:, : model.nx] += scale[: model.nx] * nudges
        kept, settled = admits(nudged)
        # Each call takes a whole run, so only the first start with each outcome is asked about.
        first = np.unique(agreed(2 * kept + settled), return_index=True)[1]
        admitted = np.where(np.isin(np.arange(len(z)), first), agreed(kept & settled), -1)
        usable = np.isfinite(digests).all(1)
        rows = self._rows(*(part[usable] for part in (z, u, digests, admitted)))
        return {"starts": rows, "model_weights": weights}

    def _runs(self) -> dict[str, object]:
        problem, model, count = self._problem, self._problem.model, len(_DISTANCES)
        inputs, dt = model.spec.inputs.values(), model.spec.plant.dt
        cycle = math.ceil(max(item.min_on + item.min_off for item in inputs) / dt)
        ticks = min(max(_TICKS + model.lead, 3 * cycle), _MOST_TICKS)
        starts = problem.starts(self._rng.random((count, model.nz)))
        targets = problem.target(starts)[0]
        starts = targets + _DISTANCES[:, None] * (starts - targets)
        loop, law = self._source.loop, self._noisy_law
        running = Running(law, self._noise.loop(loop), tuple(model.inputs), self._box)
        usual = _span(readings_along(model, self.z))
        firmware = _Firmware(running, loop.held, usual, ticks, self._source.real)
        unknowns = draw_unknowns(model, ticks, Stream(0).child("self-test"), range(count))
        bench = Simulator(problem, ClosedLoop.round_firmware(problem))
        bench.run(firmware, starts, unknowns, record=0)
        applied, y, u, z, status = map(np.concatenate, zip(*firmware.log, strict=True))
        weights, digests = self._noise.digest(z)
        rows = self._rows(applied, y, self._noise.near(u), digests, agreed(status))
        return {"runs": [rows[run::count] for run in range(count)], "estimate_weights": weights}

    def _rows(self, *columns: Iterable[Array]) -> list[str]:
        """An initialiser of a struct for each row."""
        printer = CPrinter(self._source.real)

        def text(value: Array | tuple[Array, ...]) -> str:
            if isinstance(value, tuple) or value.ndim:
                return "{" + ", ".join(map(text, value)) + "}"
            if value.dtype == int:
                return str(value)
            return "NONE" if np.isnan(value) else printer.literal(float(value))

        return list(map(text, zip(*columns, strict=True)))

    def code(self, admits: Admits) -> str:
        """NAME_selftest.c."""
        beyond = self._box + 0.01 * np.diff(self._box) * [-1, 1]
        with np.errstate(all="ignore"):
            tables = self._starts(admits) | self._runs()
            return self._source.render(
                "selftest.c", vectors=self._vectors(), beyond=beyond, **tables
            )


def _span(rows: Array) -> Array:
    return np.c_[np.nanmin(rows, 0), np.nanmax(rows, 0)]


class _Firmware:
    """The controller as a policy on the bench, with the mishaps of a real machine.

    Args:
        usual: (readings, 2), the range of each.

    Attributes:
        log: for each tick, what NAME_applied was told before it, y, u, the argument and the status.
    """

    def __init__(
        self, running: Running, held: Array, usual: Array, ticks: int, real: np.dtype
    ) -> None:
        self._running, self._ticks, self._real, self._usual = running, ticks, real, usual
        self._run = np.arange(len(_DISTANCES))[:, None]
        self._told = np.where(self._run % 2, np.nan, held)
        self.log: list[tuple[Array, ...]] = []

    def _spoilt(self, y: Array, tick: int) -> Array:
        """Now and then one reading is missing or wild. Towards the end, some jump and stay."""
        run, (low, high) = self._run, self._usual.T
        size = (high - low) / 2
        # A mishap may lose the plant. The sensors then saturate.
        y = np.clip(y, low - size, high + size)
        chosen = np.arange(y.shape[1]) == (run + tick // 16) % y.shape[1]
        phase, jumped = (tick + 5 * run) % 16, (tick >= 0.7 * self._ticks) & (run < 2)
        y = y + size * (-1) ** run * (chosen & (phase == 9) | jumped)
        return np.where(chosen & (phase == 15), np.nan, y)

    def __call__(self, readings: Array) -> Array:
        tick, running = len(self.log), self._running
        given = self._told, self._spoilt(readings, tick)
        told, y = (part.astype(self._real).astype(float) for part in given)
        running.applied(copied(told))
        u = running(copied(y))
        assert running.argument is not None
        self.log.append((told, y, u, running.argument, np.asarray(running.status)))
        # By hand, the actuator gets the input of another run for two ticks.
        u, by_hand = by_copy(u)[0], (tick + 5 * self._run) % 16 // 2 == 2
        self._told = np.where(by_hand, np.roll(u, -1, axis=0), np.nan)
        return np.where(by_hand, self._told, u)
