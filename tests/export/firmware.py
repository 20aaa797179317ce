"""The exported step round the clipped LQR, in C and in Python, on the plant as it is written."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from helpers import random_law

from kernelmpc import Controller
from kernelmpc.export.compiled import CompiledLaw
from kernelmpc.model.step import loop_of
from kernelmpc.simulation.closed_loop import ClosedLoop
from kernelmpc.simulation.sampling import Stream, draw_unknowns
from kernelmpc.simulation.simulate import Simulator

# Readings that a broken sensor or cable gives.
WILD = np.array([np.nan, np.inf, -np.inf, 0, -1, 1, 85, 850, -127, 65535, 1e12, -1e30, 3e38])


class Firmware:
    def __init__(self, checked):
        self.problem = problem = checked.problem
        self.model, terminal = problem.model, problem.terminal
        law = random_law(problem, "matern", 0, np.random.default_rng(0))
        inward = 1e-5 * np.array([1, -1])
        self.law = replace(
            law,
            gain=terminal.K,
            target=terminal.deviation,
            limits=law.limits + inward,
            rates=law.rates + inward,
        )
        self.compiled = CompiledLaw(problem, checked.spec, self.law)

    def in_python(self):
        """With the box of the compiled header."""
        names = tuple(self.model.arguments), tuple(self.model.inputs)
        box = np.tile([-1, 1], (self.model.nz, 1))
        return Controller("", *names, self.law, True, loop_of(self.problem), box).start()

    @cached_property
    def _simulator(self):
        return Simulator(self.problem, ClosedLoop.round_firmware(self.problem))

    def run(self, tick, runs, steps, unit=None):
        """`tick(k, y)` gives the inputs. Parameters stay, and all runs meet the same unknowns."""
        model, clock = self.model, iter(range(steps))
        unit = np.random.default_rng(0).random((runs, model.nz)) if unit is None else unit
        w = draw_unknowns(model, steps, Stream(0), range(1)).repeat(runs, 0)
        starts = self.problem.starts(np.broadcast_to(unit, (runs, model.nz)))
        w = np.where(model.shifting, model.nominal_w, w)

        class Policy:
            def __call__(self, y):
                return tick(next(clock), y.copy())

            def argument(self):
                return starts

        return self._simulator.run(Policy(), starts, w)


class Faulty:
    """Sensors that now and then go wild or stick, for a tick or for many."""

    def __init__(self, rng):
        self._rng, self._left, self._stuck = rng, 0, 0

    def __call__(self, y):
        rng, begins = self._rng, self._rng.random(y.shape) < 0.03
        near = y + rng.normal(size=y.shape) * 10 ** rng.uniform(-2, 2, y.shape)
        value = np.choose(rng.integers(3, size=y.shape), [y, near, rng.choice(WILD, y.shape)])
        self._stuck = np.where(begins, value, self._stuck)
        self._left = np.where(begins, rng.choice([1, 1, 2, 5, 30], y.shape), self._left - 1)
        return np.where(self._left > 0, self._stuck, y)
