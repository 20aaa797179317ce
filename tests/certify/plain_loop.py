"""A closed loop made of a problem file and the exported C alone, with nothing of kernelmpc."""

import ctypes
import hashlib
import re
import subprocess
from dataclasses import dataclass

import numpy as np
import yaml

BATCH = """
#include "NAME.h"
#include <stdlib.h>
static NAME_state *states;
void reset(int n) {
    states = realloc(states, n * sizeof *states);
    for (int i = 0; i < n; i++) NAME_reset(states + i);
}
void step(int n, int ny, int nu, const double *y, double *u) {
    for (int i = 0; i < n; i++) NAME_step(states + i, y + i * ny, u + i * nu);
}
void control(int n, int nx, int nu, const double *x, double *u) {
    for (int i = 0; i < n; i++) NAME_control(x + i * nx, u + i * nu);
}
"""


def value(text, names):
    """An expression of a problem file, on arrays."""
    text = re.sub(r"([\w.-]+) < (\w+) < ([\w.-]+)", r"(\1 < \2) & (\2 < \3)", str(text))
    text = re.sub(r"delay\((\w+), (\d)\)", r"\1_prev\2", text).replace("^", "**")
    return eval(text, {"where": np.where, "sqrt": np.sqrt}, dict(names))


@dataclass
class Fault:
    delay: bool = False
    gain: float = 1
    load: float = 0
    noise: float = 0


class PlainLoop:
    """Runs are dicts from each name to its values (steps + 1, runs)."""

    def __init__(self, path, export):
        self.file = file = yaml.safe_load(path.read_text("utf-8"))
        self.steps, self.random = file["verify"]["steps"], np.random.default_rng(0)
        self.states, self.inputs = file["states"], file["inputs"]
        self.outputs = file.get("outputs", self.states)
        self.depth = max(map(int, re.findall(r"delay\(\w+, (\d)", str(file["plant"]))), default=0)
        self._compile(export, file["name"])

    def _compile(self, export, name):
        self.header = (export / f"{name}.h").read_text("utf-8")
        self.arguments, self.readings = (
            re.findall(rf"^ \*   {letter}\[\d+\] +(\w+)", self.header, re.M) for letter in "xy"
        )
        self.source_hash = hashlib.sha256((export / f"{name}.c").read_bytes()).hexdigest()
        (export / "batch.c").write_text(BATCH.replace("NAME", name))
        sources = ["batch.c", f"{name}.c", f"{name}_step.c"]
        flags = ["-std=c99", "-ffp-contract=off", "-shared", "-fPIC", "-o", "batch.so"]
        subprocess.run(["cc", *flags, *sources, "-lm"], cwd=export, check=True)
        self.library = ctypes.CDLL(str(export / "batch.so"))

    def section(self, name):
        return self.file.get(name, {})

    def past(self, name):
        return [f"{name}_prev{k + 1 if k else ''}" for k in range(self.depth)]

    def width(self, name):
        return np.ptp(self.inputs[name]["bounds"])

    def ranges(self):
        """What is drawn for a start."""
        ranges = {name: item["initial"] for name, item in self.states.items()}
        ranges |= {name: item["range"] for name, item in self.section("parameters").items()}
        ranges |= {self.past(n)[0]: i["initial"] for n, i in self.inputs.items() if self.depth}
        return {n: np.resize(ends, 2) for n, ends in ranges.items() if not isinstance(ends, str)}

    def constants(self):
        """What is drawn once for a run, and is not told to the controller."""
        ranges = {name: item["range"] for name, item in self.section("uncertain").items()}
        if "outputs" in self.file:
            ranges |= {f"{u}_load": np.array([-0.05, 0.05]) * self.width(u) for u in self.inputs}
        return ranges

    def starts(self, count):
        ranges = self.ranges() | self.constants()
        now = {name: self.random.uniform(*ends, count) for name, ends in ranges.items()}
        now |= {n: value(item["initial"], now) for n, item in self.states.items() if n not in now}
        return now | {past: now[self.past(u)[0]] for u in self.inputs for past in self.past(u)}

    def _exported(self, count, noise):
        """The C controller: its step function if it has an estimator, and else the law alone."""
        sensors = self.section("sensors")
        self.library.reset(count)

        def control(now):
            errors = {n: item["noise"] + noise for n, item in sensors.items()}
            errors = errors or dict.fromkeys(self.states, noise)
            read = now | {name: value(item["expr"], now) for name, item in sensors.items()}
            read |= {n: read[n] + self.random.uniform(-e, e, count) for n, e in errors.items()}
            x = np.column_stack([read[n] for n in (self.readings if sensors else self.arguments)])
            u = np.empty((count, len(self.inputs)))
            call = self.library.step if sensors else self.library.control
            call(count, x.shape[1], u.shape[1], x.ctypes, u.ctypes)
            return dict(zip(self.inputs, u.T, strict=True))

        return control

    def advance(self, now):
        return {name: value(text, now) for name, text in self.file["plant"]["next"].items()}

    def _moved(self, now, count):
        moved = {}
        for name, item in self.section("parameters").items():
            drift = item.get("rate", 0) * self.random.uniform(-1, 1, count)
            anew = self.random.random(count) < item.get("change", 0)
            drifted = np.clip(now[name] + drift, *item["range"])
            moved[name] = np.where(anew, self.random.uniform(*item["range"], count), drifted)
        return moved

    def run(self, starts, steps, policy=None, fault=None):
        """`policy` maps the present values to the inputs. By default it is the exported C."""
        fault, count = fault or Fault(), len(next(iter(starts.values())))
        policy, now, trace = policy or self._exported(count, fault.noise), dict(starts), []
        late = {u: now[self.past(u)[0]] if self.depth else np.zeros(count) for u in self.inputs}
        got = {past: now[past] for u in self.inputs for past in self.past(u)}
        for step in range(steps + 1):
            now |= {n: value(o["expr"], now) for n, o in self.section("outputs").items()}
            commanded = policy(now)
            trace.append(now | commanded)
            applied, late = late if fault.delay else commanded, commanded
            for u in self.inputs:
                load = fault.load * self.width(u) + now.get(f"{u}_load", 0)
                got[u] = fault.gain * applied[u] + load
            for name, item in self.section("disturbances").items():
                got[name] = self.random.uniform(*item["range"], count)
            moved = self._moved(now, count) if step < self.steps else {}
            now = now | self.advance(now | got) | moved
            for u in self.inputs:
                now |= dict(zip(self.past(u), map(trace[-1].get, [u, *self.past(u)]), strict=False))
                got |= dict(zip(self.past(u), [got[n] for n in [u, *self.past(u)]], strict=False))
        return {name: np.array([row[name] for row in trace]) for name in trace[0]}

    def limits(self, *, soft=False):
        variables = self.states | self.section("outputs") | self.inputs
        bounded = {n: v for n, v in variables.items() if "bounds" in v and ("soft" in v) == soft}
        labels = [
            f"{name} {sign} {end:g}"
            for name, item in bounded.items()
            for sign, end in zip((">=", "<="), item["bounds"], strict=True)
        ]
        return labels + [item["expr"] for item in self.section("constraints") if not soft]

    def excess(self, label, runs):
        """(steps + 1, runs), above 0 where the limit is broken."""
        left, sign, right = re.split(" ([<>]=) ", label)
        return (value(left, runs) - value(right, runs)) * (1 if sign == "<=" else -1)

    def unsafe(self, runs, tolerance=0, *, inputs=True):
        labels = [a for a in self.limits() if inputs or a.split()[0] not in self.inputs]
        worst = [self.excess(label, runs).max(0) for label in labels]
        return ~(np.max([0 * runs["x"].sum(0), *worst], axis=0) <= tolerance)

    def error(self, name, runs):
        return runs[name] - value(self.outputs[name].get("target", 0), runs)

    def cost(self, runs, rest_input):
        """Over `verify.steps`. `rest_input` is the input that holds the target."""
        if text := self.file["mpc"].get("stage_cost"):
            return value(text, runs)[: self.steps].sum(0)
        errors = [o.get("weight", 1) * self.error(n, runs) ** 2 for n, o in self.outputs.items()]
        moves = [i.get("weight", 1) * (runs[u] - rest_input) ** 2 for u, i in self.inputs.items()]
        soft = [(self.excess(label, runs), label.split()[0]) for label in self.limits(soft=True)]
        prices = [self.outputs[name]["soft"] * excess.clip(0) for excess, name in soft]
        return sum(errors + moves + prices)[: self.steps].sum(0)
