"""The worst cycles of NAME_step, its flash and its RAM, on emulated chips.

    python benchmarks/cycles.py results/uno_arm cartpole_region:8 --chip atmega328p

stored.py says how controllers are named, and board.py what must be installed.
"""

import argparse
from dataclasses import dataclass

import board
import numpy as np
from runs import header, row
from stored import Stored

from kernelmpc.model.sensors import readings_along
from kernelmpc.simulation.sampling import nominal_unknowns
from kernelmpc.simulation.simulate import Simulator

RUNS, STEPS = 12, 40


@dataclass(frozen=True)
class Measured:
    cycles: int
    flash: int
    ram: int


def readings(stored: Stored) -> np.ndarray:
    """(runs, steps, readings) from the initial set. Each run ends with faults of its sensors."""
    problem, model, rng = stored.problem, stored.problem.model, np.random.default_rng(0)
    starts = problem.starts(rng.random((RUNS, model.nz)))
    runs = Simulator(problem).run(stored.law, starts, nominal_unknowns(model, STEPS, RUNS))
    y = np.array([readings_along(model, path) for path in runs.states.swapaxes(0, 1)])
    y = y[np.isfinite(y).all((1, 2))]
    size = np.median(np.abs(y), (0, 1))
    y += 1e-3 * size * rng.normal(size=y.shape)
    y[:, -8], y[:, -5, 0] = np.nan, y[:, -5, 0] + 3 * size[0]
    return y


def measure(stored: Stored, chip: board.Chip, runs: np.ndarray, level: str = "-O2") -> Measured:
    parts, nu = stored.objects(chip, level), stored.problem.model.nu
    emulated, worst = board.Board(chip, parts, max(runs.shape[2], nu), nu), 0
    for run in runs:
        emulated.ask("begin")
        for y in run:
            worst = max(worst, emulated.ask("control", y)[1])
    flash, static = chip.sizes(parts, "control", "begin", "applied")
    return Measured(worst, flash, static + emulated.stack)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("controllers", nargs="+")
    parser.add_argument("--chip", nargs="+", choices=board.CHIPS, default=list(board.CHIPS))
    parser.add_argument("-O", dest="level", default="2", help="the compiler's optimisation")
    options = parser.parse_args()
    header("example", "points", "chip", "cycles", "flash", "RAM")
    for stored in map(Stored, options.controllers):
        runs = readings(stored)
        for name in options.chip:
            found = measure(stored, board.CHIPS[name], runs, f"-O{options.level}")
            row(stored.name, stored.law.points, name, found.cycles, found.flash, found.ram)
