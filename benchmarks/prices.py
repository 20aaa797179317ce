"""Measures the library routines of export/prices.csv on the emulators, and writes them there.

    python benchmarks/prices.py

README.md says where the table's other rows come from.
"""

import board
import numpy as np
import pandas as pd

from kernelmpc.core.operations import FUNCTIONS
from kernelmpc.export.processor import PRICES

SAMPLES = 300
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


def arguments(name: str) -> np.ndarray:
    """Two reals of ordinary size within the function's domain, and a count of bits."""
    rng = np.random.default_rng(0)
    reals = 10 ** rng.uniform(-2, 1, (SAMPLES, 2)) * rng.choice([-1, 1], (SAMPLES, 2))
    if name in ("sqrt", "log", "log1p", "pow", "acosh"):
        reals[:, 0] = np.abs(reals[:, 0]) + (name == "acosh")
    if name in ("asin", "acos", "atanh"):
        reals /= 10
    return np.c_[reals, rng.integers(0, 31, SAMPLES)]


def measure(chip: board.Chip, real: str, name: str) -> tuple[int, int] | None:
    """Its cycles, and the flash that it takes beside the arithmetic. None if libm lacks it."""
    function = name + "f" * (real == "float")
    call = f"answer = {function}({', '.join('ab'[: FUNCTIONS.get(name, 0)])})"
    source = [board.SOURCES / "operation.c"]

    def built(text: str) -> list[board.Path]:
        flags = "-std=c99", "-Werror=implicit", f"-DREAL={real}", f"-DOPERATION={text}"
        return chip.objects(source, *flags)

    try:
        parts = built(PLAIN.get(name, call))
        emulated, counts = board.Board(chip, parts, 3, 1), []
    except SystemExit:
        return None
    for given in arguments(name):
        emulated.ask("setup", given)
        counts.append(emulated.ask("control")[1] - emulated.ask("begin")[1])
    # A step has hundreds of sums and products, whose times average out, and few other calls.
    cycles = np.mean(counts) if name in PLAIN else np.quantile(counts, 0.9)
    basic = "answer = a < b ? a * b + a : a - b"
    both, alone = built(f"{basic}, {PLAIN.get(name, call)}"), built(basic)
    flash = chip.sizes(both, "control")[0] - chip.sizes(alone, "control")[0]
    return max(int(np.ceil(cycles)), 1), max(flash, 0)


table = pd.read_csv(PRICES, index_col="operation")
for column in [name for name in table.columns if name.endswith("cycles")]:
    chip, precision, _ = column.split()
    for name in table.index.intersection([*PLAIN, *FUNCTIONS]):
        found = measure(board.CHIPS[chip], "float" if precision == "float32" else "double", name)
        table.loc[name, [column, f"{chip} {precision} library"]] = found or np.nan
table.to_csv(PRICES, float_format="%g")
