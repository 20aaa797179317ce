"""The most instructions, the flash and the stack of stored controllers on a Cortex-M4F.

    python benchmarks/cortex_m4.py results/NAME ...

Each law is written as float32 C, whatever its run's precision, and must pass its self-test under
QEMU. The counts are the largest over the steps of 40 runs from the initial set. board.py says what
must be installed.
"""

import sys

import board
import numpy as np
from runs import header, row

from kernelmpc.certify.package import export_files
from kernelmpc.core.files import read_json, sha256
from kernelmpc.model.sensors import readings_along
from kernelmpc.simulation.sampling import nominal_unknowns
from kernelmpc.simulation.simulate import Simulator

RUNS, STEPS = 40, 50
STRICT = "-std=c99 -Wall -Wextra -Wdouble-promotion -pedantic -Werror"


def self_test(stored: board.Stored, states: np.ndarray) -> None:
    certificate = read_json(stored.folder / "certificate.json") | {"certified": True}
    certificate["hashes"]["c_source"] = sha256((stored.sources / "law.c").read_text("utf-8"))
    law = stored.controller.law
    files = export_files(stored.problem, stored.spec, {}, law, certificate, states, None)
    (board.work / "law.h").write_text(files["header"], "utf-8")
    sources = [board.work / f"{part}.c" for part in ("code", "step", "admits", "selftest")]
    for path in sources:
        path.write_text(files[path.stem], "utf-8")
    if "self-test passed" not in board.call(*board.linked(board.objects(sources, STRICT.split()))):
        sys.exit(f"The self-test of {stored.folder} failed")


def measure(stored: board.Stored, rows: np.ndarray, *flags: str) -> tuple[int, int, int]:
    """The most instructions over these arguments, the flash, and a bound on the export's stack."""
    parts, size = stored.objects(*flags), rows.shape[1]
    still = np.zeros((size, size + stored.problem.model.nu))
    most = board.Driver(parts)(still, rows, 1, np.zeros(0)).instructions.max()
    used = parts[1:] if flags else parts[1:2]
    frames = [line for part in used for line in part.with_suffix(".su").read_text().splitlines()]
    stack = sum(int(line.split("\t")[1]) for line in frames)
    roots = ["law_step", "law_reset", "law_applied"] if flags else ["law_control"]
    return most, board.flash(used, *roots), stack


if not sys.argv[1:]:
    sys.exit(__doc__)
measures = "instructions", "flash", "stack"
header("example", "points", *(f"{call}: {m}" for call in ("control", "step") for m in measures))
for stored in map(board.Stored, sys.argv[1:]):
    problem, model, law = stored.problem, stored.problem.model, stored.controller.law
    starts = problem.starts(np.random.default_rng(0).random((RUNS, model.nz)))
    runs = Simulator(problem).run(law, starts, nominal_unknowns(model, STEPS, RUNS))
    runs = runs[np.isfinite(runs.cost) & (runs.limits <= 0).all((0, 2))]
    self_test(stored, runs.states[0])
    readings = np.vstack(
        [readings_along(problem.model, path) for path in runs.states.swapaxes(0, 1)]
    )
    control = measure(stored, runs.seen.reshape(-1, model.nz))
    row(stored.controller.name, law.points, *control, *measure(stored, readings, "-DSTEP"))
