"""Whether a fit explains its log, and whether the logs went where the controller will go."""

import casadi as ca
import numpy as np
from scipy.stats import median_abs_deviation

from kernelmpc.core.arrays import Array
from kernelmpc.identification.estimate import Estimate
from kernelmpc.identification.log import Log
from kernelmpc.identification.samples import driving_names, measured_names
from kernelmpc.model.expressions import expression
from kernelmpc.model.model import Model
from kernelmpc.model.probes import probe_points


def working_spans(model: Model) -> dict[str, Array]:
    """[low, high] of each input, acting parameter and reading, from the starts and set-points."""
    spec = model.spec
    points = model.initial_set.sample(probe_points(np.tile([0, 1], (model.nz, 1))))
    aimed = [(output.value, output.spec.target) for output in model.outputs.values()]
    aimed += [(model.symbols[name], state.target) for name, state in spec.states.items()]
    spans = {name: np.array(item.bounds) for name, item in spec.inputs.items()}
    spans |= {n: np.array(spec.parameters[n].range) for n in driving_names(model)[model.nu :]}
    measured = model.sensors if model.has_estimator else model.x
    for name, reading in zip(measured_names(model), ca.vertsplit(measured), strict=True):
        targets = [
            expression(target, model.symbols, ("target",))
            for value, target in aimed
            if target not in (None, "free") and ca.is_equal(value, reading, 8)
        ]
        values = ca.Function("span", [model.z], [model.nominal(ca.vertcat(reading, *targets))])
        found = values(points.T).full()
        spans[name] = np.array([found.min(), found.max()])
    return spans


def unexplained(estimate: Estimate) -> dict[str, float]:
    """The rms error of each reading that the fit misses.

    It misses if the error is large beside the reading's own movement, beside its noise, and
    beside the span in which it will work.
    """
    model, found = estimate.predictor.model, {}
    spans = working_spans(model)
    for i, (name, rms) in zip(estimate.noise, estimate.rms().items(), strict=True):
        values = estimate.samples.log.values[name]
        # From the median, so that a few wild readings do not pass for noise.
        white = (
            median_abs_deviation(np.diff(values[np.isfinite(values)], 2), scale="normal") / 6**0.5
        )
        noise = max(white, model.sensor_noise[i] if model.has_estimator else 0)
        if rms > max(estimate.samples.spread[i] / 4, 3 * noise, np.ptp(spans[name]) / 50):
            found[name] = rms
    return found


def beyond_the_logs(model: Model, logs: list[Log]) -> list[str]:
    """A notice for each signal that will go further beyond its logged span than that is wide."""
    notices = []
    for name, (low, high) in working_spans(model).items():
        values = np.concatenate([log.values.get(name, []) for log in logs])
        if np.isfinite(values).any() and np.isfinite([low, high]).all():
            least, most = np.nanmin(values), np.nanmax(values)
            spans = f"{name} is {least:.4g} to {most:.4g} in the logs, and {low:.4g} to {high:.4g}"
            if max(least - low, high - most) > most - least:
                notices.append(f"{spans} under the controller. The model is untested out there.")
            elif name in model.inputs and max(low - least, most - high) > (high - low) / 2:
                notices.append(f"{spans} in the file. Is its column in another unit?")
    return notices
