"""An exported controller, driven through its public C functions for a batch of runs."""

import ctypes
import re
import subprocess
from pathlib import Path

import numpy as np
from runs import scratch

BATCH = """
#include "NAME.h"
#include <stdlib.h>
static NAME_state *states;
void reset(int runs) {
    states = realloc(states, runs * sizeof *states);
    for (int i = 0; i < runs; i++) NAME_reset(states + i);
}
void step(int runs, int ny, const NAME_real *y, NAME_real *u) {
    for (int i = 0; i < runs; i++) NAME_step(states + i, y + i * ny, u + i);
}
"""


class Exported:
    """The controller of a plant with one input, from the folder of its results."""

    def __init__(self, results: Path) -> None:
        name, export, folder = results.name, results / "export", scratch()
        header = (export / f"{name}.h").read_text("utf-8")
        self.readings = re.findall(r"^ \*   y\[\d+\] +(\w+)", header, re.M)
        self._real = np.float32 if "typedef float" in header else np.float64
        (folder / "batch.c").write_text(BATCH.replace("NAME", name), "utf-8")
        sources = [folder / "batch.c", export / f"{name}.c", export / f"{name}_step.c"]
        flags = ["-O2", "-ffp-contract=off", "-shared", "-fPIC", f"-I{export}"]
        subprocess.run(["cc", *flags, *sources, "-lm", "-o", folder / "batch.so"], check=True)
        self._library = ctypes.CDLL(str(folder / "batch.so"))

    def reset(self, runs: int) -> None:
        self._library.reset(runs)

    def step(self, signals: dict[str, np.ndarray]) -> np.ndarray:
        """The input of each run, from its readings by name."""
        y = np.ascontiguousarray(np.column_stack([signals[n] for n in self.readings]), self._real)
        u = np.empty(len(y), self._real)
        self._library.step(*y.shape, y.ctypes, u.ctypes)
        return u.astype(float)
