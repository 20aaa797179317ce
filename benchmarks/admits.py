"""NAME_admits against long simulations from all over the initial set, and its time on the host.

python benchmarks/admits.py examples/cartpole_region.yaml results/cartpole_region
"""

import ctypes
import sys
import time
from pathlib import Path

import numpy as np
from runs import header, row

from kernelmpc import load
from kernelmpc.base.files import read_json
from kernelmpc.checks.problem import check
from kernelmpc.export.compiled import FLAGS
from kernelmpc.export.source import symbol_prefix
from kernelmpc.native import compiler
from kernelmpc.reach.sampling import nominal_unknowns
from kernelmpc.reach.simulate import Simulator

STATES, STEPS = 20_000, 2000
problem, folder = check(Path(sys.argv[1])).problem, Path(sys.argv[2])
certificate, model = read_json(folder / "certificate.json"), problem.model
sources = [path for path in (folder / "export").glob("*.[ch]") if "selftest" not in path.name]
library = compiler.build({path.name: path.read_text("utf-8") for path in sources}, FLAGS)
admits = library[f"{symbol_prefix(certificate['name'])}_admits"]

starts = problem.starts(np.random.default_rng(1).random((STATES, model.nz)))
starts = starts.astype(certificate["precision"])
answers, seconds = [], []
for start in starts:
    pointer, began = ctypes.c_void_p(start.ctypes.data), time.perf_counter()
    answers.append(admits(pointer))
    seconds.append(time.perf_counter() - began)
admitted = np.array(answers, bool)

# The Python controller in float64, for far longer than the C looks ahead.
nominal = np.broadcast_to(nominal_unknowns(model, 1, 1), (STATES, STEPS, len(model.unknowns)))
law = load(folder / "controller.json").law
runs = Simulator(problem).run(law, starts, nominal[:, :1], nominal, 100, exact=True)
assert runs.tail
safe = (np.maximum(runs.limits[0], runs.tail.worst) <= 0).all(1)
radius = list(certificate["settling"]["radius"].values())
good = safe & (np.maximum(-runs.tail.low, runs.tail.high) <= radius).all(1)

header("example", "good runs", "of those admitted", "others admitted", "steps", "µs to admit")
row(
    certificate["name"],
    int(good.sum()),
    int(admitted[good].sum()),
    int(admitted[~good].sum()),
    certificate["settling"]["steps"],
    1e6 * float(np.median(np.array(seconds)[admitted])),
)
