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
from kernelmpc.core import compiler
from kernelmpc.core.files import read_json
from kernelmpc.export.compiled import FLAGS
from kernelmpc.export.source import symbol_prefix
from kernelmpc.mpc.checks import check
from kernelmpc.simulation.sampling import nominal_unknowns
from kernelmpc.simulation.settling import output_errors
from kernelmpc.simulation.simulate import Simulator, along

STATES, CHUNK, STEPS = 4000, 500, 1000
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
nominal = np.broadcast_to(nominal_unknowns(model, 1, 1), (CHUNK, STEPS, len(model.unknowns)))
law, plant = load(folder / "controller.json").law, Simulator(problem)
radius, centres = (certificate["settling"][key] for key in ("radius", "centre"))
outputs = [output for output in problem.outputs if output.name in radius]
errors = output_errors(outputs, np.array([centres.get(output.name, 0) for output in outputs]))


def is_good(rows: np.ndarray) -> np.ndarray:
    runs = plant.run(law, rows, nominal, exact=True)
    last = np.abs(along(problem, errors, runs.states[-100:]))
    settled = (last <= np.array([radius[output.name] for output in outputs])).all((0, 2))
    return np.asarray((runs.limits <= 0).all((0, 2)) & settled)


good = np.concatenate([is_good(rows) for rows in np.split(starts, STATES // CHUNK)])

header("example", "good runs", "of those admitted", "others admitted", "steps", "µs to admit")
row(
    certificate["name"],
    int(good.sum()),
    int(admitted[good].sum()),
    int(admitted[~good].sum()),
    certificate["settling"]["steps"],
    1e6 * float(np.median(np.array(seconds)[admitted])),
)
