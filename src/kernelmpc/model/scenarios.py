"""`scenarios`: the start and the unknowns that make a run follow the user's own script."""

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import ProblemError
from kernelmpc.model.expressions import expression
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Problem


def _signals(model: Model, name: str, steps: int) -> dict[str, Array]:
    """Each scripted value at steps 0 to `steps` − 1. After the scenario's end it stays."""
    spec, time, signals = model.spec, ca.SX.sym("time"), {}
    scenario = spec.scenarios[name]
    times = spec.plant.dt * np.minimum(np.arange(steps), scenario.steps)
    ranges = dict(zip(model.unknowns, model.unknown_ranges.tolist(), strict=True))
    ranges |= {part: item.range for part, item in model.parameter_specs.items()}
    for part, text in scenario.values.items():
        key = ("scenarios", name, "values", part)
        value = expression(text, spec.plant.constants | {"time": time}, key)
        values = ca.Function("value", [time], [value]).map(steps)(times).full().ravel()
        low, high = (-np.inf, np.inf) if part in spec.disturbances else ranges[part]
        room = 1e-9 * np.ptp(ranges[part])
        if (bad := ~(np.isfinite(values) & (low - room <= values) & (values <= high + room))).any():
            found = f"at time {times[bad.argmax()]:g} it is {values[bad.argmax()]:g}"
            if not np.isfinite(values[bad.argmax()]):
                raise ProblemError(key, found)
            cause = f"{found}, outside the range [{low:g}, {high:g}] that the law is designed for"
            raise ProblemError(key, f"{cause}. Widen that, or write clip(…, {low:g}, {high:g})")
        signals[part] = np.clip(values, low, high)
    return signals


def check_scenarios(model: Model) -> None:
    """Raise `ProblemError` for a scenario that cannot be run."""
    for name, scenario in model.spec.scenarios.items():
        _signals(model, name, scenario.steps + 1)
        for part, value in scenario.start.items():
            item = model.spec.inputs.get(part)
            if item and _first_past(model, part) is None and item.initial != (value, value):
                cause = f"it must be an interval under inputs.{part}.initial first"
                raise ProblemError(("scenarios", name, "start", part), cause)


def _first_past(model: Model, name: str) -> int | None:
    """Where z has an input's last value, if a start may choose that."""
    line = model.texts.past[name]
    axis = model.initial_set.axes.get(line[0].name()) if line else None
    return axis.index if axis else None


def scripted(problem: Problem, name: str, steps: int | None = None) -> tuple[Array, Array]:
    """The start (nz,) and the unknowns (steps, nw) of a scenario.

    What it leaves open is nominal, or in the middle of its range. Sensors have no noise.

    Args:
        steps: in place of the scenario's own. Beyond those, each value stays as it was.
    """
    model, scenario = problem.model, problem.model.spec.scenarios[name]
    steps = scenario.steps if steps is None else steps
    signals = _signals(model, name, steps + max(map(len, model.previews), default=0))
    z, w = problem.starts(np.full((1, model.nz), 0.5))[0], np.tile(model.nominal_w, (steps, 1))
    nominal = model.texts.delays.constants.nominal
    for at, part in zip(model.previews, model.parameter_specs, strict=True):
        values = signals.pop(part, np.full(steps + len(at), nominal.get(part, z[at[0]])))
        z[at] = values[: len(at)]
        if (drift := f"drift of {part}") in model.unknowns:
            signals[drift] = np.diff(values[len(at) - 1 :])
    for part, values in signals.items():
        w[:, model.unknowns.index(part)] = values[:steps]

    given = {model.arguments.index(n): v for n, v in scenario.start.items() if n in model.states}
    z[list(given)] = list(given.values())
    for i, at in zip(model.remembered.tolist(), model.history, strict=True):
        if _first_past(model, model.inputs[i]) is None:
            z[at] = np.clip(problem.target(z[None])[1][0, i], *model.tight_inputs[i])
        else:
            z[at] = scenario.start.get(model.inputs[i], z[at[0]])
    z[: model.nx] = ca.Function("start", [model.z], [model.initial_set.states])(z).full().ravel()
    z[list(given)] = list(given.values())
    for present, at in model.lags.items():
        z[at] = z[present]
    return z, w
