"""A problem file's plant in plain SciPy, for a batch of runs. It uses nothing of the library.

It follows docs/problem-file.md, for the forms `ode`, `next` and `transfer`. Each term of a transfer
function has states of its own, so unstable ones are out of its reach on long runs.
"""

import math
import re
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

_FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "tanh", "sqrt", "abs", "clip")}


@cache
def _compiled(text):
    return compile(
        re.sub(r"delay\((\w+),", r"delay('\1',", str(text)).replace("^", "**"), "", "eval"
    )


def _times(a, b):
    """The product of polynomials, given as lists with the constant coefficient first."""
    return [
        sum(a[i] * b[k - i] for i in range(len(a)) if 0 <= k - i < len(b))
        for k in range(len(a) + len(b) - 1)
    ]


class Laplace:
    """A sum of terms (numerator, denominator, dead time, the name of a signal or None)."""

    __array_ufunc__ = None

    def __init__(self, *terms):
        self.terms = terms

    @staticmethod
    def of(value):
        return value if isinstance(value, Laplace) else Laplace(([value], [1.0], 0.0, None))

    def polynomial(self):
        longest = max(len(term[0]) for term in self.terms)
        return [sum(t[0][k] for t in self.terms if k < len(t[0])) for k in range(longest)]

    def __add__(self, other):
        return Laplace(*self.terms, *self.of(other).terms)

    def __mul__(self, other):
        pairs = ((a, b) for a in self.terms for b in self.of(other).terms)
        return Laplace(
            *((_times(a[0], b[0]), _times(a[1], b[1]), a[2] + b[2], a[3] or b[3]) for a, b in pairs)
        )

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self):
        return -1 * self

    def __sub__(self, other):
        return self + -1 * other

    def __rsub__(self, other):
        return -self + other

    def __pow__(self, power):
        return math.prod([self] * power)

    def __truediv__(self, other):
        return self * Laplace(([1.0], self.of(other).polynomial(), 0.0, None))

    def __rtruediv__(self, other):
        return self.of(other) / self

    def exp(self):
        return Laplace(([1.0], [1.0], -self.polynomial()[1], None))


def _remembering(delay):
    known = {}

    def remembered(name, time):
        if (key := (name, np.asarray(time).tobytes())) not in known:
            known[key] = delay(name, time)
        return known[key]

    return remembered


def _ends(value):
    return tuple(value) if isinstance(value, list) else (value, value)


def _loads(file):
    offset_free = file["mpc"].get("offset_free", "outputs" in file or "transfer" in file["plant"])
    for name, item in file["inputs"].items():
        size = item.get("load", 0.05 * np.ptp(item.get("levels") or item["bounds"]) * offset_free)
        yield name, size if isinstance(size, list) else [-size, size]


def drawn(file, runs, steps, rng):
    """`constants` and `paths` for `Plant`. Every other run ramps the parameters that drift."""
    ranges = {name: item["range"] for name, item in file.get("uncertain", {}).items()}
    ranges |= {name: _ends(item["initial"]) for name, item in file.get("states", {}).items()}
    ranges |= {f"{name}_load": ends for name, ends in _loads(file)}
    for name, item in file["inputs"].items():
        ranges[name] = _ends(item.get("initial", 0))
        ranges[f"{name}_gain"] = _ends(item.get("gain", 1))
        ranges[f"{name}_delay"] = _ends(item.get("delay", 0))
    paths = {
        name: rng.uniform(*item["range"], (steps + 1, runs))
        for name, item in file.get("disturbances", {}).items()
    }
    for name, item in file.get("parameters", {}).items():
        path, slope = [rng.uniform(*item["range"], runs)], rng.uniform(-1, 1, runs)
        for _ in range(steps + item.get("preview", 1)):
            drift = item.get("rate", 0) * np.where(
                np.arange(runs) % 2, slope, rng.uniform(-1, 1, runs)
            )
            jumps = rng.random(runs) < item.get("change", 0)
            moved = np.clip(path[-1] + drift, *item["range"])
            path.append(np.where(jumps, rng.uniform(*item["range"], runs), moved))
        paths[name] = np.array(path)
    return {name: rng.uniform(*ends, runs) for name, ends in ranges.items()}, paths


class Plant:
    """The runs, at step `k`.

    Args:
        file: the problem as a mapping, with numbers for numbers.
        constants: (runs,) for each uncertain constant, each state at step 0, each input U before
            that, and for U_load, U_gain and U_delay.
        paths: (steps, runs) for each parameter, as far as it is previewed, and each disturbance.
    """

    def __init__(self, file, constants, paths):
        self.file, self.constants, self.paths, self.k = file, constants, paths, 0
        plant = file["plant"]
        self.dt, self.runs = plant["dt"], len(next(iter(constants.values())))
        self.known = _FUNCTIONS | plant.get("constants", {}) | constants
        self.samples = {name: [] for name in file["inputs"]} | paths
        self.terms, self.equations, self._before = [], [], cache(self._before_step_0)
        if "transfer" in plant:
            self._read_transfer(plant["transfer"])
            return
        self.samples |= {name: [constants[name]] for name in file["states"]}
        self.x = np.array([constants[name] for name in file["states"]])
        texts = plant.get("ode") or plant["next"]
        self.equations = [_compiled(texts[name]) for name in file["states"]]

    def _read_transfer(self, texts):
        scope = self.known | {name: Laplace(([1.0], [1.0], 0.0, name)) for name in self.samples}
        scope |= {"s": Laplace(([0.0, 1.0], [1.0], 0.0, None)), "exp": Laplace.exp}
        size = 0
        for output, text in texts.items():
            for numerator, denominator, time, name in eval(_compiled(text), scope).terms:
                n, ones = len(denominator) - 1, np.ones(self.runs)
                a = np.array([c * ones / denominator[-1] for c in denominator])
                b = np.array([c * ones / denominator[-1] for c in (numerator + [0] * n)[: n + 1]])
                time = time + self.constants.get(f"{name}_delay", 0)
                self.terms.append((output, name, time, a, b, slice(size, size := size + n)))
        # The states hold the response to what has changed since before step 0.
        self.x = np.zeros((size, self.runs))

    def _acting(self, name, u, loaded):
        item = self.file["inputs"][name]
        ends = item.get("levels") or item["bounds"]
        zero = min(max(0, min(ends)), max(ends))
        load = self.constants[f"{name}_load"]
        return zero + self.constants[f"{name}_gain"] * (u - zero) + loaded * load

    def _before_step_0(self, name):
        if name is None:
            return 1
        if name in self.file["inputs"]:
            return self._acting(name, self.constants[name], loaded=not self.terms)
        if name in self.file.get("disturbances", {}):
            return np.mean(self.file["disturbances"][name]["range"])
        return self.samples[name][0]

    def _held(self, name, when):
        """A signal that is constant between samples, at times (runs,) that are counted in steps."""
        if name is None or not len(self.samples[name]):
            return self._before(name)
        steps = np.floor(when + np.zeros(self.runs)).astype(int)
        rows = np.clip(steps, 0, len(self.samples[name]) - 1)
        first = rows.min()
        values = np.array(self.samples[name][first : rows.max() + 1])
        values = values[rows - first, np.arange(self.runs)]
        if name in self.file["inputs"]:
            values = self._acting(name, values, loaded=True)
        return np.where(steps < 0, self._before(name), values)

    def _scope(self, phase, *, mean=False, times=None):
        """What an expression may name at a phase of this step. `times` collects its dead times."""

        def delay(name, time):
            lag = (time + self.constants.get(f"{name}_delay", 0)) / self.dt
            if times is not None:
                times.append(lag)
            if not (mean or name in self.file["states"]):
                return self._held(name, self.k + phase - lag)
            newer, older = (self._held(name, self.k - np.floor(lag) - i) for i in (0, 1))
            return newer + lag % 1 * (older - newer)

        return self.known | {name: delay(name, 0) for name in self.samples} | {"delay": delay}

    def _field(self, phase):
        """The states' derivative as a function of them, while the signals are those of a phase."""
        if not self.terms:
            scope, zero = self._scope(phase), np.zeros(self.runs)
            scope["delay"] = _remembering(scope["delay"])

            def of_equations(x):
                scope.update(zip(self.file["states"], x, strict=True))
                return np.array([eval(code, scope) + zero for code in self.equations])

            return of_equations
        parts = [
            (at, a[:-1], self._held(name, self.k + phase - time / self.dt) - self._before(name))
            for _, name, time, a, _, at in self.terms
            if len(a) > 1
        ]

        def of_terms(x):
            slope = np.roll(x, -1, axis=0)
            for at, a, change in parts:
                slope[at.stop - 1] = change - (a * x[at]).sum(0)
            return slope

        return of_terms

    def _advanced(self, until):
        """The states at a phase of this step. Each run's step is cut where its signals jump."""
        lags = [term[2] / self.dt for term in self.terms if term[1]]
        for code in self.equations:
            eval(code, self._scope(0.5, times=lags))
        shares = np.unique([lag % 1 + np.zeros(self.runs) for lag in [0, *lags]], axis=0)
        cuts, x = np.r_[np.sort(shares, 0), np.ones((1, self.runs))].clip(0, until), self.x
        for start, end in pairwise(cuts) if x.size else ():
            field, span = self._field((start + end) / 2), self.dt * (end - start)

            def slope(_, flat, field=field, span=span):
                return (span * field(flat.reshape(self.x.shape))).ravel()

            solved = solve_ivp(
                slope, (0, 1), x.ravel(), "DOP853", rtol=1e-8, atol=1e-10, first_step=1
            )
            x = solved.y[:, -1].reshape(x.shape)
        return x

    def _values(self, x, phase):
        if not self.terms:
            scope = self._scope(phase + 1e-9) | dict(zip(self.file["states"], x, strict=True))
            named = self.file.get("outputs", {}) | self.file.get("sensors", {})
            values = {n: eval(_compiled(item.get("expr", n)), scope) for n, item in named.items()}
            return {name: scope[name] for name in self.file["states"]} | values
        values = dict.fromkeys(self.file["plant"]["transfer"], 0)
        for output, name, time, a, b, at in self.terms:
            # A reading comes after a parameter's new value, and before any other's.
            instant = self.k + phase + (1e-9 if name in self.file.get("parameters", {}) else -1e-9)
            change = self._held(name, instant - time / self.dt) - self._before(name)
            values[output] += ((b[:-1] - b[-1] * a[:-1]) * x[at]).sum(0) + b[-1] * change
            poles, zeros = (int(np.argmax(part.any(1))) for part in (a, b))
            if (order := poles - zeros) >= 0:
                drift = ((self.k + phase) * self.dt) ** order / math.factorial(order)
                values[output] += b[zeros] / a[poles] * drift * self._before(name)
        return values

    def values(self):
        """Each state, output and sensor now, by name, without noise."""
        return self._values(self.x, 0)

    def readings(self, rng=None):
        """(runs, readings), as the controller gets them. With `rng`, the sensors have noise."""
        file, values, columns = self.file, self.values(), []
        for name, item in (
            file["outputs"] if self.terms else file.get("sensors") or file["states"]
        ).items():
            noise = item.get("noise", 0) * rng.uniform(-1, 1, self.runs) if rng else 0
            columns.append(values[name] + noise)
        for name, item in file.get("parameters", {}).items():
            columns += list(self.paths[name][self.k : self.k + item.get("preview", 1)])
        return np.column_stack(columns)

    def step(self, inputs, phases=()):
        """Apply inputs (runs, inputs) for one step. Returns the `values` at these phases of it."""
        for name, u in zip(self.file["inputs"], np.array(inputs).T, strict=True):
            self.samples[name].append(u)
        between = [self._values(self._advanced(phase), phase) for phase in phases]
        if "next" in self.file["plant"]:
            scope = self._scope(0, mean=True)
            self.x = np.array([eval(code, scope) + np.zeros(self.runs) for code in self.equations])
        else:
            self.x = self._advanced(1)
        for name, value in zip(self.file.get("states", ()), self.x, strict=False):
            self.samples[name].append(value)
        self.k += 1
        return between
