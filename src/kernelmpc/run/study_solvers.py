"""Time per solve, on the closed loops that an attempt at a certificate runs."""

import platform
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kernelmpc.core import compiler
from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.mpc.checks import Checked
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.mpc.ocp import Ocp
from kernelmpc.mpc.solver_warm import WarmSolver
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.sampling import Stream

# From the optimal first plan and a run's states to the inputs and seconds of the later solves.
Rival = Callable[[Array, Array], tuple[Array, Array]]
RIVALS = {name: partial(WarmSolver, name=name) for name in ("ipopt", "fatrop", "sqpmethod")}
_TITLES = {"ipopt": "IPOPT", "fatrop": "Fatrop"}
_RUNS, _RIVAL_RUNS, _REPEATS = 1024, 8, 3


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next(
        (line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine()
    )


def measure(
    checked: Checked, rivals: Mapping[str, Callable[[Ocp], Rival]] = RIVALS
) -> dict[str, Any]:
    """Each solver's CPU seconds per step of a run, and the batch solver's other figures."""
    spec = checked.spec
    feasible_only = spec.verify.starts == "feasible"
    reference = Reference(Mpc(checked.problem), spec.verify.steps, feasible_only=feasible_only)
    mpc, stream, samples = reference.mpc, Stream(spec.seed).child("benchmark"), range(_RUNS)
    if not mpc.lanes:
        raise KernelMpcError("the benchmark needs a C compiler")
    starts = reference.starts(stream, samples)
    runs = reference.simulator.run(mpc.start(), starts, reference.unknowns(stream, samples))
    states, steps = runs.states[:-1], reference.steps
    fallback = mpc.counts["fallback"] / mpc.counts["solves"]

    def replay() -> Array:
        policy, began = mpc.start(), time.thread_time()
        policy(states[0])
        cold, before = time.thread_time(), mpc.lanes.iterations.copy() if mpc.lanes else 0
        for z in states[1:]:
            policy(z)
        needed, taken = mpc.lanes.iterations - before if mpc.lanes else (0, 0)
        return np.array([cold - began, time.thread_time() - cold, needed, taken]) / _RUNS

    cold, warm, needed, taken = np.median([replay() for _ in range(_REPEATS)], axis=0)
    result: dict[str, Any] = {
        "batch": warm / (steps - 1),
        "batch_cold": cold,
        "iterations": needed / (steps - 1),
        "idle_lanes": 1 - needed / max(taken, 1e-9),
        "fallback": fallback,
        "machine": f"{_processor()}, {mpc.lanes.lanes} lanes, {compiler.version()}",
    }
    few = np.arange(_RIVAL_RUNS)
    plans = mpc.solve(starts[few]).batch.plans
    for name, make in rivals.items():
        rival = make(mpc.ocp)
        seconds = np.concatenate([rival(plans[i].copy(), states[:, i])[1] for i in few])
        # A failed solve is not charged to the rival.
        done = seconds[np.isfinite(seconds)]
        result[name] = done.mean() if len(done) else np.nan
        result[f"{name}_failed"] = 1 - len(done) / (len(few) * (steps - 1))

    # Agreement is judged by IPOPT at its tightest, from the batch solver's own warm start.
    policy, errors = mpc.start(), []
    for step, z in enumerate(states[:, few]):
        policy(z)
        (x, p), before, plans = mpc.ocp.split(z), plans, policy.plans(z)
        if step:
            theirs = mpc.ipopt.plans(mpc.ocp.shifted(before, p), x, p, near=True)
            errors.append(np.abs(plans - theirs)[:, 0, mpc.ocp.nx :] * mpc.ocp.u_scale)
    result["input_error"] = np.nanmax(errors)
    result["scaled_input_error"] = np.nanmax(np.array(errors) / mpc.ocp.u_scale)
    return result


def _cell(seconds: float | None, failed: float) -> str:
    text = "-" if seconds is None else f"{1e6 * seconds:.0f}"
    return f"{text} ({failed:.0%} fail)" if failed >= 0.005 else text


def markdown(results: dict[str, dict[str, Any]]) -> str:
    """The benchmark's table. Times are µs per step, after the first."""
    first = next(iter(results.values()))
    keys = [key for key in first if f"{key}_failed" in first]
    head = ["example", "batch", *(_TITLES.get(k, k) for k in keys), "× IPOPT", "× fastest rival"]
    head += ["cold start", "iterations", "idle lanes", "input error", "fallback"]
    lines = [head, ["---"] * len(head)]
    for name, r in results.items():
        rivals = {key: r[key] for key in keys if r[key] is not None}
        shown = [_cell(rivals.get(key), r[f"{key}_failed"]) for key in keys]
        factors = [rivals.get("ipopt", np.nan), min(rivals.values(), default=np.nan)]
        lines.append(
            [
                name.replace("|", "\\|"),
                f"{1e6 * r['batch']:.3g}",
                *shown,
                *(f"{seconds / r['batch']:.0f}" for seconds in factors),
                f"{1e6 * r['batch_cold']:.0f}",
                f"{r['iterations']:.2f}",
                f"{r['idle_lanes']:.0%}",
                f"{r['input_error']:.0e}",
                f"{r['fallback']:.3%}",
            ]
        )
    machines = "; ".join(sorted({r["machine"] for r in results.values()}))
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return f"{table}\n\nTimes are µs per step on one core. Machine: {machines}.\n"
