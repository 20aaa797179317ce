"""How many flipped signs in the exported sources the self-test catches.

    python benchmarks/self_test.py results/uno_arm results/heat_pump --flips 150

A flip that passes is tried on thousands of other arguments and ticks. It counts as missed if it
changes a status there, or moves an input by a millionth of its range.
"""

import argparse
import ctypes
from pathlib import Path

import numpy as np
from flips import Mutants, flips
from runs import header, row, scratch
from stored import Stored

ARGUMENTS, STARTS, RUNS, STEPS, CHANGE = 2000, 200, 30, 100, 1e-6


class Probe:
    """Calls of the public functions that share nothing with the self-test."""

    def __init__(self, stored: Stored) -> None:
        rng, self._model = np.random.default_rng(1), stored.problem.model
        states = stored.states
        self._z = rng.permutation(states)[:ARGUMENTS]
        self._z += np.ptp(states, axis=0) * 0.1 * rng.normal(size=self._z.shape)
        self._z[STARTS::50, 0] = np.nan
        self._y = stored.readings(RUNS, STEPS)

    def __call__(self, path: Path) -> list[np.ndarray]:
        library, nu = ctypes.CDLL(str(path)), self._model.nu
        u, state = np.zeros(nu, np.float32), np.zeros(2**14, np.float32)
        z = self._z.astype(np.float32)
        law = [[library.law_control(x.ctypes, u.ctypes), *u] for x in z]
        admitted = [[library.law_admits(x.ctypes)] for x in z[:STARTS]]
        ticks, last = [], u.copy()
        for number, run in enumerate(self._y.astype(np.float32)):
            library.law_reset(state.ctypes)
            for k, y in enumerate(run):
                if (k + number) % 9 == 0:
                    library.law_applied(state.ctypes, last.ctypes)
                    last = u.copy()
                ticks.append([library.law_step(state.ctypes, y.ctypes, u.ctypes), *u])
        return [np.nan_to_num(part) for part in (law, admitted, ticks)]


def differ(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    pairs = zip(first, second, strict=True)
    return any((np.abs(a - b) > CHANGE * np.ptp(a, axis=0)).any() for a, b in pairs)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("controllers", nargs="+")
parser.add_argument("--flips", type=int, default=150, help="how many are drawn for each")
parser.add_argument("--show", action="store_true", help="print each flip that is missed")
options = parser.parse_args()
header("example", "signs", "tried", "change nothing", "caught", "missed", "share caught")
for stored in map(Stored, options.controllers):
    files = stored.exported()
    mutants, probe, places = Mutants(scratch(), files), Probe(stored), flips(files)
    assert mutants.passes(None)
    original = probe(mutants.build(None, "original.so", "-shared"))
    tried = [places[i] for i in np.random.default_rng(0).permutation(len(places))[: options.flips]]
    passed = [flip for flip in tried if mutants.passes(flip)]
    built = {flip: mutants.build(flip, f"{i}.so", "-shared") for i, flip in enumerate(passed)}
    missed = [flip for flip, path in built.items() if differ(original, probe(path))]
    for name, at in missed * options.show:
        print(f"{name}: {files[name][at - 50 : at]!r} >{files[name][at : at + 30]!r}")
    caught = len(tried) - len(passed)
    counts = len(places), len(tried), len(passed) - len(missed), caught, len(missed)
    row(stored.name, *counts, f"{caught / (caught + len(missed)):.0%}")
