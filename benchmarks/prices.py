"""Writes export/prices.csv, from which the cycles, flash and RAM of a step are estimated.

    python benchmarks/prices.py results/uno_arm results/pendulum servo:3 ...

Each library routine is measured alone. What the compiler adds round them is then fitted to these
controllers' whole steps, by a linear program that keeps every estimate above the emulator's count.
"""

import sys
from functools import cache
from pathlib import Path

import board
import cycles
import numpy as np
import pandas as pd
from scipy.optimize import linprog
from stored import Stored

from kernelmpc.core.operations import FUNCTIONS
from kernelmpc.export import processor

SAMPLES = 300
TARGETS = [(chip, "float32") for chip in board.CHIPS]
TARGETS += [("cortex-m0plus", "float64"), ("cortex-m4f", "float64")]
PLAIN = {
    "add": "answer = a + b",
    "mul": "answer = a * b",
    "div": "answer = a / b",
    "compare": "whole = a < b",
    "isnan": "whole = isnan(a)",
    "isfinite": "whole = isfinite(a)",
    "to_whole": "whole = a",
    "from_whole": "answer = n",
    "shift": "whole = INT32_C(1073741824) >> n",
}
ROUTINES = [*PLAIN, *(name for name in FUNCTIONS if name not in ("fmin", "fmax"))]
OVERHEADS = ["literal", "looped", "access", "indexed", "choice", "branch", "loop", "call", "step"]
# These are so frequent that the fit may move them a little from what they take alone.
FREQUENT, LEEWAY = (
    ["add", "mul", "compare", "isfinite", "shift", "from_whole", "sqrt"],
    (0.85, 1.15),
)
# How far the estimates of cycles, flash and RAM stay above the controllers that they are fitted to.
MARGINS = {"simavr": (1.03, 1.1, 1.1), "unicorn": (1.05, 1.1, 1.1)}


def arguments(name: str) -> np.ndarray:
    """Two reals of ordinary size within the function's domain, and a count of bits."""
    rng = np.random.default_rng(0)
    reals = 10 ** rng.uniform(-2, 1, (SAMPLES, 2)) * rng.choice([-1, 1], (SAMPLES, 2))
    if name in ("sqrt", "log", "log1p", "pow", "acosh"):
        reals[:, 0] = np.abs(reals[:, 0]) + (name == "acosh")
    if name in ("asin", "acos", "atanh"):
        reals /= 10
    return np.c_[reals, rng.integers(0, 31, SAMPLES)]


def routine(chip: board.Chip, precision: str, name: str) -> tuple[float, float]:
    """Its cycles, and the flash that it takes beside the arithmetic. NaN if libm lacks it."""
    real, suffix = ("float", "f") if precision == "float32" else ("double", "")
    call = f"answer = {name}{suffix}({', '.join('ab'[: FUNCTIONS.get(name, 0)])})"

    def built(text: str) -> list[Path]:
        flags = "-std=c99", "-Werror=implicit", f"-DREAL={real}", f"-DOPERATION={text}"
        return chip.objects([board.SOURCES / "operation.c"], *flags)

    try:
        emulated, counts = board.Board(chip, built(PLAIN.get(name, call)), 1, 1, 3), []
    except SystemExit:
        return np.nan, np.nan
    for given in arguments(name):
        emulated.ask("setup", given)
        counts.append(emulated.ask("control")[1] - emulated.ask("begin")[1])
    # A step has hundreds of sums and products, whose times average out, and few other calls.
    taken = np.mean(counts) if name in PLAIN else np.quantile(counts, 0.9)
    basic = "answer = a < b ? a * b + a : a - b"
    both, alone = built(f"{basic}, {PLAIN.get(name, call)}"), built(basic)
    flash = chip.sizes(both, "control")[0] - chip.sizes(alone, "control")[0]
    return max(np.ceil(taken), 1), max(flash, 0)


@cache
def controller(argument: str, precision: str) -> tuple[Stored, np.ndarray]:
    stored = Stored(argument, precision)
    return stored, stored.readings(cycles.RUNS, cycles.STEPS)


def fitted(
    counts: np.ndarray, rest: np.ndarray, measured: np.ndarray, bounds: list[tuple[float, float]]
) -> np.ndarray:
    """Prices that put `rest + counts @ prices` just above `measured`."""
    shares, ones = counts / measured[:, None], np.ones((len(measured), 1))
    rows = np.block([[-shares, 0 * ones], [shares, -ones]])
    ends = np.r_[rest / measured - 1, -rest / measured]
    found = linprog(np.r_[shares.mean(0), 0.5], rows, ends, bounds=[*bounds, (0, None)])
    return np.ceil(100 * found.x[:-1].round(6)) / 100 + 0.0


def prices(name: str, precision: str, alone: pd.DataFrame) -> pd.DataFrame:
    """The four columns of one chip and precision, given each routine's `cycles` and `library`."""
    table = alone.reindex(ROUTINES + OVERHEADS, fill_value=0.0).assign(code=0.0, stack=0.0)
    longest, written, sizes, measured = [], [], [], []
    for argument in sys.argv[1:]:
        stored, runs = controller(argument, precision)
        # The Arduino IDE optimises for size.
        levels = "2s" if name == "atmega328p" else "2"
        try:
            found = [cycles.measure(stored, board.CHIPS[name], runs, level) for level in levels]
        except SystemExit:
            continue
        known = table.cycles.fillna(np.inf).to_dict()
        count = processor.Count.of(stored.source, known)
        longest.append(count.longest)
        written.append(count.written)
        sizes.append((count.flash(table.code, table.library), count.ram(name, table["stack"])))
        measured.append(np.max(found, axis=0) * MARGINS[board.CHIPS[name].emulator])
    taken, text = (pd.DataFrame(c, columns=table.index).fillna(0) for c in (longest, written))
    needed, free = np.transpose(measured), FREQUENT + OVERHEADS
    rest = taken.drop(columns=free) @ table.cycles.drop(free).fillna(0)
    bounds = [(LEEWAY[0] * price, LEEWAY[1] * price + 3) for price in table.cycles[FREQUENT]]
    bounds += [(0, 40)] * len(OVERHEADS)
    table.loc[free, "cycles"] = fitted(taken[free].to_numpy(), rest.to_numpy(), needed[0], bounds)
    # Calling a routine takes the same code and stack whichever it is.
    counts = np.c_[text[ROUTINES].sum(axis=1), text[OVERHEADS]]
    for column, rest, size in zip(("code", "stack"), np.transpose(sizes), needed[1:], strict=True):
        each, *others = fitted(counts, rest, size, [(0.05, 60), *[(0, 60)] * 8, (0, 2000)])
        table[column] = [each] * len(ROUTINES) + others
    return table.add_prefix(f"{name} {precision} ")


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    parts = []
    for name, precision in TARGETS:
        rows = [routine(board.CHIPS[name], precision, operation) for operation in ROUTINES]
        parts.append(prices(name, precision, pd.DataFrame(rows, ROUTINES, ["cycles", "library"])))
    pd.concat(parts, axis=1).to_csv(processor.PRICES, index_label="operation", float_format="%g")
