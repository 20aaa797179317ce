"""Holding a certificate against the exported C on SciPy's plant, for much longer than it claims.

Only the cost's comparison uses the library: for the MPC, and for the target input.
"""

import ctypes
import json
import subprocess

import numpy as np
from scipy.stats import binom
from scipy_plant import Plant, drawn

from kernelmpc import load
from kernelmpc.core.running import Running
from kernelmpc.mpc.checks import check
from kernelmpc.mpc.mpc import Mpc

LONGER, CHANCE = 4, 1e-3
FIRMWARE = """#include "NAME.h"
static NAME_state states[4096];
void start(int runs, int told, const double *held) {
    for (int r = 0; r < runs; r++) {
        NAME_reset(states + r);
        if (told) NAME_applied(states + r, held + r * UPPER_INPUTS);
    }
}
void step(int runs, const double *y, double *u, int *status) {
    for (int r = 0; r < runs; r++)
        status[r] = NAME_step(states + r, y + r * UPPER_READINGS, u + r * UPPER_INPUTS);
}
"""


def _pointers(*arrays):
    return [ctypes.c_void_p(array.ctypes.data) for array in arrays]


class Firmware:
    def __init__(self, folder, name, held, *, told):
        export, main = folder / "export", folder / "firmware.c"
        main.write_text(FIRMWARE.replace("NAME", name).replace("UPPER", name.upper()))
        sources = [main, export / f"{name}.c", export / f"{name}_step.c"]
        flags = ["-O2", "-shared", "-fPIC", f"-I{export}", "-o", folder / "firmware.so", "-lm"]
        subprocess.run(["cc", *sources, *flags], check=True)
        self.library, self.held, self.statuses = ctypes.CDLL(folder / "firmware.so"), held, []
        self.library.start(len(held), told, *_pointers(held))

    def __call__(self, y):
        y, u = np.ascontiguousarray(y), np.empty_like(self.held)
        self.statuses.append(np.empty(len(u), np.intc))
        self.library.step(len(u), *_pointers(y, u, self.statuses[-1]))
        return u


def _run(file, draws, controller, steps, phases=()):
    """Each state and output (steps + 1, runs), the inputs, and the values between the samples."""
    plant, rng = Plant(file, *draws), np.random.default_rng(1)
    values, inputs, between = [plant.values()], [], []
    for k in range(steps):
        inputs.append(controller(plant.readings(rng)))
        between += plant.step(inputs[-1], phases if k < 40 else ())
        values.append(plant.values())
    return _by_name(values), np.array(inputs), _by_name(between)


def _by_name(rows):
    return {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}


def _beyond(file, values):
    """(steps, runs): where a bound on a state or an output is broken."""
    named = file.get("states", {}) | file.get("outputs", {})
    ends = {name: item.get("bounds", (-1e6, 1e6)) for name, item in named.items()}
    kept = [(low <= values[name]) & (values[name] <= high) for name, (low, high) in ends.items()]
    return ~np.all(kept, axis=0)


def _inputs_beyond(file, inputs, held):
    bad, moves = [], np.diff(np.r_[held[None], inputs], axis=0)
    for item, u, move in zip(file["inputs"].values(), inputs.T, moves.T, strict=True):
        low, high = item.get("bounds", (-np.inf, np.inf))
        off = ~np.isin(u, item["levels"]) if "levels" in item else (u < low) | (u > high)
        bad.append(off | (np.abs(move) > item.get("rate", np.inf)))
    return np.any(bad, axis=0).T


def _errors(file, values, paths):
    named = file.get("states", {}) | file.get("outputs", {})
    scope = {name: path[: len(next(iter(values.values())))] for name, path in paths.items()}
    cared = {name: item for name, item in named.items() if item.get("weight", 1)}
    return {n: values[n] - eval(str(item.get("target", 0)), scope) for n, item in cared.items()}


def _cost(file, problem, draws, values, inputs, held, dead_times):
    (constants, paths), steps, model = draws, len(inputs), problem.model
    errors = _errors(file, values, paths).items()
    cost = sum((error[dead_times.get(name, 0) : steps] ** 2).sum(0) for name, error in errors)
    p = np.zeros((steps, len(held), len(model.parameter_specs)))
    for i, name in enumerate(model.parameter_specs):
        p[..., i] = paths[name][:steps] if name in paths else constants[name]
    wanted = problem.terminal.at(p.reshape(steps * len(held), -1))[1].reshape(inputs.shape)
    moves = np.diff(np.r_[held[None], inputs], axis=0)
    for i, item in enumerate(file["inputs"].values()):
        cost += item.get("weight", 1) * ((inputs - wanted)[..., i] ** 2).sum(0)
        cost += item.get("rate_weight", 0) * (moves[..., i] ** 2).sum(0)
    return cost


def confirm(file, path, folder, runs=300):
    """What contradicts the certificate in `folder`, and some figures of the runs.

    Args:
        file, path: a problem with plain numbers and float64, as a mapping and on disk.
    """
    c = json.loads((folder / "certificate.json").read_text("utf-8"))
    tests = [test for test in (c["safety"], c["long_safety"]) if test]
    steps = c["steps"] + max(c["dead_times"].values(), default=0)
    length = max(LONGER * tests[0]["steps"], tests[-1]["steps"])
    draws = constants, paths = drawn(file, runs, length, np.random.default_rng(0))
    for name, item in file.get("parameters", {}).items():
        last = steps + item.get("preview", 1) - 1
        paths[name][last:] = paths[name][last]
    held = np.column_stack([constants[name] for name in file["inputs"]])
    told = any(isinstance(item.get("initial"), list) for item in file["inputs"].values())
    firmware, phases = Firmware(folder, c["name"], held, told=told), (0.3, 0.7) * c["continuous"]
    values, inputs, between = _run(file, draws, firmware, length, phases)

    problem, stored = check(path).problem, load(folder / "controller.json")
    mpc = Running(Mpc(problem).start(), stored.loop, tuple(file["inputs"]), stored.box)
    if told:
        mpc.applied(held)
    mpc_values, mpc_inputs, _ = _run(file, draws, mpc, steps)
    cost, mpc_cost = (
        _cost(file, problem, draws, v, u[:steps], held, c["dead_times"])
        for v, u in ((values, inputs), (mpc_values, mpc_inputs))
    )
    allowed = mpc_cost * (1 + c["allowance"]["relative"]) + c["allowance"]["absolute"]
    unsafe = _beyond(file, values)[1:] | _inputs_beyond(file, inputs, held)
    failed = unsafe[: tests[0]["steps"]].any(0)
    failed |= (cost > allowed) & ~_beyond(file, mpc_values).any(0)
    settling, errors = c["settling"], _errors(file, values, paths)
    hold, drifted = settling["hold"], np.zeros(runs, bool)
    for name, radius in settling["radius"].items():
        failed |= np.abs(errors[name][: settling["steps"] + 1][-hold:]).max(0) > radius
        drifted |= np.abs(errors[name][-hold:]).max(0) > radius

    counts = {"fails": (failed, c["risk"]), "has left its target in the end": (drifted, c["risk"])}
    counts["is unsafe in the end"] = unsafe.any(0), c["risk"]
    for test in tests:
        counts[f"is unsafe in {test['steps']} steps"] = unsafe[: test["steps"]].any(0), test["risk"]
    if between and not c["between"]["broken"]:
        counts["is unsafe between the samples"] = _beyond(file, between).any(0), c["risk"]
    found = [
        f"{what} in {rows.sum()} of {runs} runs"
        for what, (rows, risk) in counts.items()
        if binom.sf(rows.sum() - 1, runs, risk) < CHANCE
    ]
    gap = cost - mpc_cost
    spread = 5 * gap.std() / np.sqrt(runs) + 1e-3 * c["mpc_cost"]
    if abs(gap.mean() - c["cost_gap"]["mean"]) > spread:
        found.append(f"has a mean gap of {gap.mean():.3g}, and not {c['cost_gap']['mean']:.3g}")
    if c["proof"]["status"] == "proved" and unsafe.any():
        found.append("is proved, and unsafe")
    figures = {"steps": length, "failed": int(failed.sum()), "unsafe": int(unsafe.any(0).sum())}
    return found, figures | {"share of status 0": float(np.mean(np.equal(firmware.statuses, 0)))}
