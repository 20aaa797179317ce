"""The worst cycles of NAME_step, its flash and its RAM on emulated chips, beside their estimates.

    python benchmarks/cycles.py results/uno_arm cartpole_region:8 --chip atmega328p

stored.py says how controllers are named, and board.py what must be installed.
"""

import argparse

import board
import numpy as np
from runs import header, row
from stored import Stored

from kernelmpc.export.processor import estimate

RUNS, STEPS = 12, 60


def measure(stored: Stored, chip: board.Chip, runs: np.ndarray, level: str) -> tuple[int, ...]:
    """The worst cycles over these runs' readings, the flash, and the RAM with the stack."""
    parts, nu = stored.objects(chip, f"-O{level}"), stored.problem.model.nu
    runs = np.ascontiguousarray(runs, stored.source.real).view(np.float32)
    emulated, worst = board.Board(chip, parts, runs.shape[2], 2 * nu), 0
    for run in runs:
        emulated.ask("begin")
        worst = max(worst, *(emulated.ask("control", y)[1] for y in run))
    flash, static = chip.sizes(parts, "control", "begin", "law_applied")
    return worst, flash, static + emulated.stack


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("controllers", nargs="+")
    parser.add_argument("--chip", nargs="+", choices=board.CHIPS, default=list(board.CHIPS))
    parser.add_argument("--precision", choices=["float32", "float64"], default="float32")
    parser.add_argument("-O", dest="level", default="2", help="the compiler's optimisation")
    options = parser.parse_args()
    columns = (text for name in ("cycles", "flash", "RAM") for text in (name, "estimate"))
    header("example", "points", "chip", *columns)
    for argument in options.controllers:
        stored = Stored(argument, options.precision)
        runs = stored.readings(RUNS, STEPS)
        for name in options.chip:
            estimated = estimate(stored.source, name)
            if name == "atmega328p" and (estimated[1] > 2**15 or estimated[2] > 2**11):
                continue
            measured = measure(stored, board.CHIPS[name], runs, options.level)
            pairs = zip(measured, estimated, strict=True)
            cells = (text for a, b in pairs for text in (f"{a:,}", f"{100 * (b / a - 1):+.0f} %"))
            row(stored.name, stored.law.points, name, *cells)


if __name__ == "__main__":
    main()
