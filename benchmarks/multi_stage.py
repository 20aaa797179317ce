"""A law beside its nominal MPC and do-mpc's multi-stage MPC, on plants that are known roughly.

python benchmarks/multi_stage.py results/rough_cart results/rough_pendulum results/rough_slide

All three meet the same starts and constants, in this script's own simulation of the problem file.
The law is the exported C. The multi-stage MPC has the file's cost, horizon and margins, the nominal
MPC's terminal cost, and one scenario for each corner of the ranges, which branch at the first step.
It is slow, so it gets only the first few draws. A run is at rest if each state ends within 0.05 of
its target, in its own unit. The cost is the mean over the runs that all keep the limits.
"""

import argparse
import csv
import json
import re
import time
from collections.abc import Callable
from pathlib import Path

import casadi as ca
import do_mpc
import numpy as np
import yaml
from exported import Exported
from runs import header, problem_path, row

from kernelmpc.mpc.checks import check
from kernelmpc.mpc.mpc import Mpc

AT_REST, SLACK_PRICE = 0.05, 1e4
Signals = dict[str, np.ndarray]


class Plant:
    """A problem file with one input, which may act a step late, and with its target at 0."""

    def __init__(self, name: str) -> None:
        self.file = yaml.safe_load(problem_path(name).read_text("utf-8"))
        self.states, self.uncertain = self.file["states"], self.file["uncertain"]
        ((self.input, self.actuator),) = self.file["inputs"].items()
        self.past, self.dt = f"{self.input}_prev", self.file["plant"]["dt"]

    def _slopes(self, now: dict, sin: Callable, cos: Callable) -> list:
        plant, names = self.file["plant"], now | {"sin": sin, "cos": cos}
        names |= plant.get("constants", {})

        def value(text: str) -> object:
            return eval(re.sub(r"delay\(.+?\)", self.past, text).replace("^", "**"), names)

        for name, text in plant["definitions"].items():
            names[name] = value(text)
        return [value(plant["ode"][name]) for name in self.states]

    def advance(self, now: dict, sin: Callable = np.sin, cos: Callable = np.cos) -> dict:
        """One step of the classical Runge-Kutta method, on arrays or on symbols."""

        def moved(slopes: list, h: float) -> dict:
            return now | {n: now[n] + h * k for n, k in zip(self.states, slopes, strict=True)}

        slopes = [self._slopes(now, sin, cos)]
        for share in (0.5, 0.5, 1):
            slopes.append(self._slopes(moved(slopes[-1], share * self.dt), sin, cos))
        mean = [(a + 2 * b + 2 * c + d) / 6 for a, b, c, d in zip(*slopes, strict=True)]
        return moved(mean, self.dt) | {self.past: now[self.input]}

    def stage_cost(self, now: dict) -> np.ndarray | ca.SX:
        weighted = self.states | {self.input: self.actuator}
        return sum(item["weight"] * now[name] ** 2 for name, item in weighted.items())

    def draws(self, count: int) -> Signals:
        ranges = {name: item["initial"] for name, item in self.states.items()}
        ranges |= {name: item["range"] for name, item in self.uncertain.items()}
        random = np.random.default_rng(0)
        drawn = {name: random.uniform(low, high, count) for name, (low, high) in ranges.items()}
        return drawn | {self.past: np.zeros(count)}

    def run(self, policy: Callable[[Signals], np.ndarray], now: Signals) -> np.ndarray:
        """For each run: whether it breaks a limit, whether it ends at rest, and its cost."""
        cost, broken = 0, np.zeros(len(now[self.past]), bool)
        for _ in range(self.file["verify"]["steps"]):
            # A run that is lost is held at the target, where it costs no solver any time.
            now |= {name: np.where(broken, 0, now[name]) for name in [*self.states, self.past]}
            now[self.input] = policy(now)
            cost, now = cost + self.stage_cost(now), self.advance(now)
            for name, item in self.states.items():
                low, high = item.get("bounds", (-1e3, 1e3))
                broken |= ~((low <= now[name]) & (now[name] <= high))
        resting = np.max([np.abs(now[name]) for name in self.states], axis=0) <= AT_REST
        return np.array([broken, resting & ~broken, cost])


def multi_stage(plant: Plant, terminal: dict) -> do_mpc.controller.MPC:
    model, names = do_mpc.model.Model("discrete"), [*plant.states, plant.past]
    kinds = dict.fromkeys(names, "_x") | {plant.input: "_u"} | dict.fromkeys(plant.uncertain, "_p")
    now = {name: model.set_variable(kind, name) for name, kind in kinds.items()}
    after = plant.advance(now, ca.sin, ca.cos)
    for name in names:
        model.set_rhs(name, after[name])
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = plant.file["mpc"]["horizon"], plant.dt
    mpc.settings.n_robust = 1
    mpc.settings.supress_ipopt_output()
    z = ca.vertcat(*(now[name] for name in terminal["arguments"]))
    mpc.set_objective(lterm=plant.stage_cost(now), mterm=ca.bilin(ca.DM(terminal["P"]), z, z))
    mpc.set_rterm(**{plant.input: 0})
    for name, item in (plant.states | {plant.input: plant.actuator}).items():
        for side, sign, end in zip(
            ("lower", "upper"), (-1, 1), item.get("bounds", ()), strict=False
        ):
            end -= sign * item.get("margin", 0)
            if name == plant.input:
                mpc.bounds[side, "_u", name] = end
            else:
                mpc.set_nl_cons(f"{side} {name}", sign * now[name], sign * end, True, SLACK_PRICE)
    mpc.set_uncertainty_values(**{n: np.array(u["range"]) for n, u in plant.uncertain.items()})
    mpc.setup()
    return mpc


def run_multi_stage(plant: Plant, terminal: dict, draws: Signals, runs: int) -> tuple:
    """The outcomes, and the median seconds of a step."""
    mpc, seconds, outcomes = multi_stage(plant, terminal), [], []

    def state(now: Signals) -> np.ndarray:
        return np.array([now[name] for name in [*plant.states, plant.past]])

    def policy(now: Signals) -> np.ndarray:
        began = time.process_time()
        u = mpc.make_step(state(now))[0]
        seconds.append(time.process_time() - began)
        return u

    for i in range(runs):
        start = {name: values[[i]] for name, values in draws.items()}
        mpc.reset_history()
        mpc.x0, mpc.u0 = state(start), np.zeros(1)
        mpc.set_initial_guess()
        outcomes.append(plant.run(policy, start))
    return np.hstack(outcomes), float(np.median(seconds))


def compare(results: Path, runs: int, slow_runs: int) -> None:
    plant, law = Plant(results.name), Exported(results)
    terminal, draws = json.loads((results / "terminal.json").read_bytes()), plant.draws(runs)
    with (results / "tables/timing.csv").open(encoding="utf-8-sig") as file:
        _, ipopt, _, in_c = next(line for line in csv.reader(file) if line[0] == "median")
    law.reset(runs)
    solve = Mpc(check(problem_path(results.name)).problem).start(persist=False)

    def nominal(now: Signals) -> np.ndarray:
        return solve(np.column_stack([now[name] for name in terminal["arguments"]]))[:, 0]

    outcomes = {
        "law": (plant.run(law.step, dict(draws)), 1e-9 * float(in_c)),
        "nominal MPC": (plant.run(nominal, dict(draws)), 1e-3 * float(ipopt)),
        "multi-stage MPC": run_multi_stage(plant, terminal, draws, slow_runs),
    }
    for count in (runs, slow_runs):
        met = {name: found for name, found in outcomes.items() if found[0].shape[1] >= count}
        safe = ~np.any([outcome[0, :count] for outcome, _ in met.values()], axis=0)
        for name, (outcome, seconds) in met.items():
            broken, resting, cost = outcome[:, :count]
            counts = int(broken.sum()), int(count - broken.sum() - resting.sum())
            row(results.name, name, count, *counts, float(cost[safe].mean()), 1e6 * seconds)


parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("results", type=Path, nargs="+")
parser.add_argument("--runs", type=int, default=2000)
parser.add_argument("--slow-runs", type=int, default=30)
options = parser.parse_args()

header("plant", "controller", "runs", "break a limit", "not at rest", "cost", "a step [µs]")
for folder in options.results:
    compare(folder, options.runs, options.slow_runs)
