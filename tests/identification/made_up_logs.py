"""Logs of three made-up rigs, simulated with NumPy alone, and their problem files."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from kernelmpc.identification.samples import read_samples
from kernelmpc.model.reading import read

REST = "mpc: {horizon: 10}\nverify: {steps: 50}\nlogs: {files: [log.csv], time: t}\n"


def coloured(rng, count, size):
    """A wander with a memory of 5 to 50 rows, of first or second order, under white noise."""
    pole, second = 1 - 1 / rng.uniform(5, 50), rng.choice([0, 0.6])
    poles, white = np.poly([pole, second]), rng.standard_normal(count + 500)
    gain = np.linalg.norm(lfilter([1], poles, np.eye(1, 1000)[0]))
    return size * (lfilter([1], poles, white)[500:] / gain + 0.3 * rng.standard_normal(count))


def steps(rng, count, hold, low, high):
    """Steps to a low and a high level in turn."""
    shares = 0.4 * rng.random(count) + 0.6 * (np.arange(count) % 2)
    return low + (high - low) * np.repeat(shares, hold)[:count]


def rk4(slope, x, h):
    a = slope(x)
    b = slope(x + h / 2 * a)
    c = slope(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c))


def oven(rng, K, tau, L, rows=300):
    """Steps in open loop, through a dead time that is no multiple of dt. Solved exactly."""
    t, u = 2.0 * np.arange(rows), steps(rng, rows, 50, 10, 90)
    y = 20 + K * u[0] + rng.normal(0, 2) * np.exp(-t / tau)
    for k in np.flatnonzero(np.diff(u)) + 1:
        y += K * (u[k] - u[k - 1]) * -np.expm1(-np.maximum(t - t[k] - L, 0) / tau)
    return t, u, y + coloured(rng, rows, 0.5)


def tanks(rng, pump, upper, lower, rows=300):
    """Uneven times, a level that nobody reads, and a proportional controller in the loop."""
    t = np.cumsum(rng.uniform(3, 5, rows))
    wanted, noise = steps(rng, rows, 50, 4, 16), coloured(rng, rows, 0.1)
    x, u, y = rng.uniform(4, 10, 2), np.zeros(rows), np.zeros(rows)
    for k, h in enumerate(np.diff(t, append=t[-1])):
        y[k] = x[1] + noise[k]
        u[k] = np.clip(3 + 0.5 * (wanted[k] - y[k]), 0.5, 8)
        flows, inflow = np.array([[-upper, 0], [upper, -lower]]), np.array([pump * u[k], 0])
        x = rk4(lambda x, flows=flows, inflow=inflow: inflow + flows @ np.sqrt(x), x, h)
    return t, u, y


def pendulum(rng, b, a, rows=300):
    """Upright, and so unstable, under a controller that sees the noise."""
    wanted, noise = steps(rng, rows, 50, -0.2, 0.2), coloured(rng, rows, 0.004)
    x, u, y = rng.normal(0, 0.03, 2), np.zeros(rows), np.zeros(rows)
    for k in range(rows):
        y[k] = x[0] + noise[k]
        u[k] = 12 * (wanted[k] - y[k]) - 2 * (y[k] - y[max(k - 1, 0)]) / 0.02
        x = rk4(lambda x, k=k: np.array([x[1], a * np.sin(x[0]) + b * u[k]]), x, 0.02)
    return 0.02 * np.arange(rows), u, y


@dataclass(frozen=True)
class Rig:
    """`usual` holds the constants, the gain first. A truth is within 25 % of them."""

    simulate: object
    usual: dict
    text: str

    def truth(self, rng):
        return {name: value * rng.uniform(0.8, 1.25) for name, value in self.usual.items()}

    def problem(self, folder, ranges=None):
        """The file's spec and model. By default a range spans a factor of about eight."""
        ranges = ranges or {name: (value / 3, value * 2.5) for name, value in self.usual.items()}
        lines = [f"  {name}: {{range: [{low}, {high}]}}\n" for name, (low, high) in ranges.items()]
        (folder / "rig.yaml").write_text(f"{self.text}{REST}uncertain:\n{''.join(lines)}")
        return read(folder / "rig.yaml")[1:]

    def log(self, folder, spec, model, rng, truth, **options):
        table = np.column_stack(self.simulate(rng, **truth, **options))
        np.savetxt(folder / "log.csv", table, "%.6f", ",", header="t,u,y", comments="")
        return read_samples(folder / "log.csv", spec.logs, model)


RIGS = {
    "oven": Rig(
        oven,
        {"K": 0.5, "tau": 40, "L": 13},
        """
plant: {dt: 2, transfer: {y: 20 + K*exp(-L*s)/(tau*s + 1)*u}}
outputs: {y: {target: 45, noise: 0.5}}
inputs: {u: {bounds: [0, 100]}}
""",
    ),
    "tanks": Rig(
        tanks,
        {"pump": 0.1, "upper": 0.12, "lower": 0.1},
        """
plant:
  dt: 4
  ode: {h1: pump*u - upper*sqrt(h1), h2: upper*sqrt(h1) - lower*sqrt(h2)}
states: {h1: {initial: [4, 10], target: free}, h2: {initial: [4, 10], target: 9}}
sensors: {y: {expr: h2, noise: 0.1}}
inputs: {u: {bounds: [0, 8]}}
""",
    ),
    "pendulum": Rig(
        pendulum,
        {"b": 5, "a": 20},
        """
plant: {dt: 0.02, ode: {angle: speed, speed: a*sin(angle) + b*u}}
states: {angle: {initial: [-0.2, 0.2]}, speed: {initial: [-0.5, 0.5]}}
sensors: {y: {expr: angle, noise: 0.004}}
inputs: {u: {bounds: [-10, 10]}}
""",
    ),
}
