"""Small problems, and ways to run them."""

import copy
import json
import os
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import yaml

from kernelmpc.core.law import Law
from kernelmpc.design.collect import collect
from kernelmpc.design.heuristics import Heuristics
from kernelmpc.design.loop import design
from kernelmpc.mpc.checks import check
from kernelmpc.mpc.mpc import Mpc
from kernelmpc.run.examiner import examiner
from kernelmpc.simulation.reference import Reference

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES, PROBLEMS = ROOT / "examples", ROOT / "tests/problems"

# A pendulum that is quick to certify, and that clipped LQR does not pass.
SMALL = {
    "name": "small",
    "plant": {"dt": 0.2, "integrator": "euler", "ode": {"x": "v", "v": "sin(x) - u"}},
    "states": {"x": {"initial": [-3.2, -2.8], "weight": 10}, "v": {"initial": [-0.1, 0.1]}},
    "inputs": {"u": {"bounds": [-5, 5]}},
    "mpc": {"horizon": 15},
    "design": {"trials": 2},
    "verify": {"steps": 20, "risk": 0.1, "confidence": 0.99, "cost_gap": {"relative": 0.002}},
}
# The quickest problem to certify: clipped LQR passes.
TINY = {
    "name": "tiny",
    "plant": {"dt": 1, "next": {"x": "0.9*x + u"}},
    "states": {"x": {"initial": [1, 2]}},
    "inputs": {"u": {"bounds": [-0.2, 0.2]}},
    "mpc": {"horizon": 12},
    "verify": {"steps": 20, "risk": 0.1, "confidence": 0.9},
}


def changed(base=SMALL, **changes):
    """A problem with some keys changed: `a__b=1` sets a.b, and None removes it."""
    data = copy.deepcopy(base)
    for path, value in changes.items():
        *parents, last = path.split("__")
        section = data
        for key in parents:
            section = section.setdefault(key, {})
        section[last] = value
        if value is None:
            del section[last]
    return data


def write(folder, data, name="problem.yaml"):
    path = folder / name
    path.write_text(yaml.safe_dump(data, sort_keys=False, allow_unicode=True), encoding="utf-8")
    return path


def checked(folder, base=SMALL, **changes):
    return check(write(folder, changed(base, **changes)))


def example_data(name):
    return yaml.safe_load((EXAMPLES / f"{name}.yaml").read_text(encoding="utf-8"))


@cache
def example(name):
    return check(EXAMPLES / f"{name}.yaml")


@cache
def reference_of(name):
    return Reference(Mpc(example(name).problem), example(name).spec.verify.steps)


def data_for(checked, **heuristics):
    """The design data of a problem, as a run collects it."""
    return replace(collect(checked.problem, checked.spec), heuristics=Heuristics(**heuristics))


def designed(data, threads=1):
    """The state in which the design ends."""
    *_, state = design(data, examiner(data, threads), threads)
    return state


def random_law(problem, kernel, points, rng, pinned=True, **extras):
    model, terminal = problem.model, problem.terminal
    gain = np.zeros((len(terminal.origin), model.nu, model.nz))
    return Law(
        kernel=kernel,
        schedule=terminal.schedule,
        origin=terminal.origin,
        offset=terminal.offset,
        gain=gain if terminal.K is None else 0.1 * terminal.K,
        scale=terminal.z_scale * rng.uniform(0.5, 2, model.nz),
        centres=rng.normal(size=(points, model.nz)),
        weights=0.3 * terminal.u_scale * rng.normal(size=(points, model.nu)),
        pinned=pinned,
        limits=model.tight_inputs,
        remembered=model.remembered,
        rates=model.rates,
        parameters=model.parameters,
        previous=model.previous,
        periods=model.periods,
        **extras,
    )


def command(*arguments):
    return [sys.executable, "-m", "kernelmpc", *map(str, arguments)]


def kernelmpc(folder, *arguments, status=0, **environment):
    """Run the command, and return what it said."""
    done = subprocess.run(
        command(*arguments),
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=400,
    )
    assert done.returncode == status, done.stdout
    assert "Traceback" not in done.stdout, done.stdout
    return done.stdout


def record(path):
    return json.loads(path.read_text(encoding="utf-8"))


def stamps(folder):
    """When each file was last written."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.stat().st_mtime_ns for path in files}


def rewritten(folder, before):
    return {name for name, time in stamps(folder).items() if before.get(name) != time}
