"""The heat pump's controller beside the exact mixed-integer MPC and a thermostat.

    python benchmarks/relays.py

Each set of constants is designed and certified. The simulation here is the plant's exact
discretisation, and shares no code with kernelmpc. The MPC enumerates every sequence of levels over
the file's horizon that keeps the least times. The thermostat has the same least times, and the
hysteresis that costs least on these very runs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import yaml
from runs import EXAMPLES, run, scratch
from scipy.linalg import expm

import kernelmpc
from kernelmpc.core.arrays import Array

DT, HORIZON, STEPS, RUNS = 5, 20, 200, 96
# From rows of (water, room, wanted, outside), the level, and the steps that it must yet stay.
Policy = Callable[[Array, Array, Array], Array]


@dataclass(frozen=True)
class House:
    """The constants of examples/heat_pump.yaml, with the times in minutes."""

    power: float = 0.4
    water: float = 20
    radiator: float = 60
    walls: float = 240
    min_on: int = 15
    min_off: int = 15

    def file(self) -> str:
        data = yaml.safe_load((EXAMPLES / "heat_pump.yaml").read_text("utf-8"))
        data["plant"]["ode"] = {
            "water": f"{self.power}*compressor - (water - room)/{self.water}",
            "room": f"(water - room)/{self.radiator} - (room - outside)/{self.walls}",
        }
        data["inputs"]["compressor"] |= {"min_on": self.min_on, "min_off": self.min_off}
        # These houses are compared by their cost, whatever their ripple is.
        if self != House():
            del data["states"]["room"]["tolerance"]
        return yaml.safe_dump(data, sort_keys=False)

    def matrices(self) -> tuple[Array, Array]:
        field = np.zeros((5, 5))
        field[0] = -1 / self.water, 1 / self.water, 0, 0, self.power
        field[1] = 1 / self.radiator, -1 / self.radiator - 1 / self.walls, 0, 1 / self.walls, 0
        step = expm(DT * field)
        return step[:4, :4], step[:4, 4]

    def least(self, level: Array | int) -> Array:
        return np.where(level, self.min_on // DT, self.min_off // DT)


HOUSES = {
    "as written": House(),
    "a strong pump": House(power=0.6, water=15, radiator=40, walls=200, min_on=20, min_off=10),
    "floor heating": House(power=0.2, water=45, radiator=90, walls=300, min_on=30, min_off=30),
}


def exact_mpc(house: House) -> Policy:
    a, b = house.matrices()
    powers = [np.linalg.matrix_power(a, k) for k in range(HORIZON + 1)]
    free = np.array([power[1] - power[2] for power in powers[1:]])
    pulse = [(power @ b)[1] for power in powers]
    forced = np.array([[pulse[k - j] * (j <= k) for j in range(HORIZON)] for k in range(HORIZON)])

    @cache
    def plans(level: int, wait: int, steps: int = HORIZON) -> Array:
        if not steps:
            return np.zeros((1, 0))
        choices = [(level, max(wait - 1, 0))]
        choices += [] if wait else [(1 - level, int(house.least(1 - level)) - 1)]
        return np.vstack([np.insert(plans(*each, steps - 1), 0, each[0], 1) for each in choices])

    def best(x: Array, level: float, wait: float) -> float:
        tried = plans(int(level), int(wait))
        return float(tried[((free @ x + tried @ forced.T) ** 2).sum(1).argmin(), 0])

    return lambda *rows: np.array(
        [best(*row) if not row[2] else row[1] for row in zip(*rows, strict=True)]
    )


def thermostat(hysteresis: float) -> Policy:
    def switch(x: Array, level: Array, wait: Array) -> Array:
        return np.where(wait, level, x[:, 1] - x[:, 2] < hysteresis * (2 * level - 1))

    return switch


def simulate(house: House, policy: Policy) -> tuple[float, float, float]:
    """The mean cost, the error's root mean square in the second half, and the switches an hour."""
    a, b = house.matrices()
    x = np.random.default_rng(0).uniform([17, 19, -5], [22, 22, 12], (RUNS, 3))[:, [0, 0, 1, 2]]
    level, wait, errors, switches = np.zeros(RUNS), np.zeros(RUNS), [], 0
    for _ in range(STEPS):
        errors.append(x[:, 1] - x[:, 2])
        u = policy(x, level, wait)
        assert set(u) <= {0, 1} and not np.any((u != level) & (wait > 0))
        wait = np.maximum(np.where(u == level, wait, house.least(u)) - 1, 0)
        x, level, switches = x @ a.T + np.outer(u, b), u, switches + np.sum(u != level)
    squares = np.square(errors)
    hours = RUNS * STEPS * DT / 60
    return squares.sum(0).mean(), squares[STEPS // 2 :].mean() ** 0.5, switches / hours


def designed(house: House) -> Policy:
    folder = scratch()
    (folder / "house.yaml").write_text(house.file(), "utf-8")
    run(str(folder / "house.yaml"), "--cores", "1", folder=folder)
    running = kernelmpc.load(folder / "results/heat_pump/controller.json").start()
    return lambda x, *_: running(x)[:, 0]


if __name__ == "__main__":
    print("| house | controller | cost | over the MPC's | steady error, rms | switches an hour |")
    print("| --- " * 6 + "|")
    for name, each in HOUSES.items():
        rows = {
            "mixed-integer MPC": simulate(each, exact_mpc(each)),
            "kernelmpc": simulate(each, designed(each)),
            "thermostat": min(simulate(each, thermostat(h)) for h in (0, 0.02, 0.05, 0.1, 0.2)),
        }
        for controller, (cost, error, switches) in rows.items():
            extra = cost / rows["mixed-integer MPC"][0] - 1
            cells = f"{cost:.1f} | {extra:.1%} | {error:.3f} K | {switches:.2f}"
            print(f"| {name} | {controller} | {cells} |")
