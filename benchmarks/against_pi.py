"""A law beside a PI that is tuned for the same ranges. Nothing here imports kernelmpc.

python benchmarks/against_pi.py results/smoker results/rough_lag

The law is the exported C. The plant has a true dead time, which may end within a step.
The PI has a weight on its set-point, and stops integrating at the input's bounds. Its three
constants give the least mean squared error on one set of drawn plants, among those with which all
of them end within the tolerance. Both controllers are then measured on other draws.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from exported import Exported
from runs import header, row
from scipy.optimize import differential_evolution

SUBSTEPS, TUNING_RUNS = 4, 96
Signals = dict[str, np.ndarray]


@dataclass(frozen=True)
class Plant:
    """A plant of one state y, with one input that has been 0.

    Attributes:
        ranges: of the start `y`, of the set-point `wanted`, of the `delay`, and of the gain `K`.
        gains: the range in which the PI's gain is sought.
    """

    slope: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ranges: dict[str, tuple[float, float]]
    dt: float
    steps: int
    noise: float
    tolerance: float
    gains: tuple[float, float]
    bounds: tuple[float, float] = 0, 1


def smoker(y: np.ndarray, heat: np.ndarray) -> np.ndarray:
    return (heat - 0.5 * (y - 20) - 1.4e-9 * ((y + 273.15) ** 4 - 293.15**4)) / 3592


PLANTS = {
    "smoker": Plant(
        smoker,
        {"y": (20, 110), "wanted": (107, 260), "delay": (75, 165), "K": (700, 1290)},
        dt=25,
        steps=400,
        noise=0.3,
        tolerance=1.5,
        gains=(1e-3, 0.1),
    ),
    "rough_lag": Plant(
        lambda y, push: (push - y) / 20,
        {"y": (0, 0), "wanted": (0.5, 1.5), "delay": (2, 10), "K": (2, 2)},
        dt=1,
        steps=240,
        noise=0.002,
        tolerance=0.02,
        gains=(0.1, 5),
        bounds=(0, 2),
    ),
}


def draws(plant: Plant, count: int, seed: int) -> Signals:
    random = np.random.default_rng(seed)
    return {name: random.uniform(*ends, count) for name, ends in plant.ranges.items()}


def errors(plant: Plant, policy: Callable[[np.ndarray], np.ndarray], drawn: Signals) -> np.ndarray:
    """The output less its set-point, (steps, runs). The input arrives in two pieces each step."""
    y, runs, random = drawn["y"], np.arange(len(drawn["y"])), np.random.default_rng(1)
    whole, part = np.divmod(drawn["delay"] / plant.dt, 1)
    whole, sent = whole.astype(int), np.zeros((plant.steps + int(whole.max()) + 1, len(runs)))
    trace = []
    for k in range(plant.steps):
        trace.append(y - drawn["wanted"])
        # Rows at the end of `sent` are still 0, and stand for the time before step 0.
        sent[k] = policy(y + random.uniform(-plant.noise, plant.noise, len(runs)))
        for age, share in ((whole + 1, part), (whole, 1 - part)):
            push, h = drawn["K"] * sent[k - age, runs], share * plant.dt / SUBSTEPS
            for _ in range(SUBSTEPS):
                y = y + h * plant.slope(y + h / 2 * plant.slope(y, push), push)
    return np.array(trace)


def pi(plant: Plant, constants: np.ndarray, wanted: np.ndarray) -> Callable:
    """u = gain (weight × wanted + (1 − weight) y₀ − y) + ∫ gain (wanted − y) dt / time."""
    (gain, time), weight = np.exp(constants[:2]), constants[2]
    memory: Signals = {}
    low, high = plant.bounds

    def policy(y: np.ndarray) -> np.ndarray:
        integral = memory.setdefault("integral", gain * (1 - weight) * (y - wanted))
        free = gain * (wanted - y) + integral
        winding = ((free > high) & (y < wanted)) | ((free < low) & (y > wanted))
        integral += np.where(winding, 0, gain * (wanted - y) * plant.dt / time)
        return np.clip(free, low, high)

    return policy


def unsettled(plant: Plant, error: np.ndarray) -> np.ndarray:
    return np.abs(error[-plant.steps // 4 :]).max(0) > plant.tolerance


def tuned(plant: Plant) -> np.ndarray:
    """The logarithms of the gain and of the integral time, and the set-point's weight."""
    plants = draws(plant, TUNING_RUNS, seed=2)

    def loss(population: np.ndarray) -> np.ndarray:
        drawn = {name: np.tile(values, population.shape[1]) for name, values in plants.items()}
        error = errors(plant, pi(plant, population.repeat(TUNING_RUNS, 1), drawn["wanted"]), drawn)
        squared, failed = (
            part.reshape(-1, TUNING_RUNS) for part in ((error**2).mean(0), unsettled(plant, error))
        )
        return np.log(squared.mean(1)) + failed.sum(1)

    bounds = np.log(plant.gains), np.log([2 * plant.dt, plant.steps * plant.dt]), (0, 1)
    search = {"popsize": 8, "maxiter": 25, "tol": 0, "polish": False, "updating": "deferred"}
    return differential_evolution(loss, bounds, vectorized=True, rng=0, **search).x


def compare(results: Path, runs: int) -> None:
    plant, law = PLANTS[results.name], Exported(results)
    drawn, constants = draws(plant, runs, seed=3), tuned(plant)
    law.reset(runs)
    policies = {
        "law": lambda y: law.step(dict(zip(law.readings, (y, drawn["wanted"]), strict=True))),
        "PI {:.3g}, {:.3g}, {:.2f}".format(*np.exp(constants[:2]), constants[2]): pi(
            plant, constants, drawn["wanted"]
        ),
    }
    for name, policy in policies.items():
        error = errors(plant, policy, drawn)
        outside = np.abs(error) > plant.tolerance
        arrival = plant.dt * (outside * np.arange(1, plant.steps + 1)[:, None]).max(0)
        overshoot = (-np.sign(error[0]) * error).max(0)
        sizes = np.sqrt((error**2).mean()), np.median(arrival), arrival.max(), overshoot.max()
        row(results.name, name, runs, unsettled(plant, error).sum(), *(f"{x:.4g}" for x in sizes))


parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("results", type=Path, nargs="+")
parser.add_argument("--runs", type=int, default=2000)
options = parser.parse_args()

header(
    *("plant", "controller", "runs", "unsettled", "rms error"),
    *("time to settle: median", "worst", "worst overshoot"),
)
for folder in options.results:
    compare(folder, options.runs)
