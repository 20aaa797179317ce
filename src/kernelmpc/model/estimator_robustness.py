"""How well the loop of the LQR and an estimator stands an error in the plant's gain and dead time.

A plant that gets (1 + Δ) u in place of u stays stable if |Δ| σ(T) < 1 at every frequency, where T
is the loop's response from a load to the input (the small-gain theorem).
"""

from collections.abc import Callable

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.estimator_linear import Linearised, slope_at_target
from kernelmpc.model.problem import Problem

# The errors: shares of the gain and of the longest dead time. The latter is one step at least.
_GAIN_ERROR, _DEAD_TIME_ERROR = 0.2, 0.1
_FREQUENCIES = np.geomspace(1e-4, np.pi, 80)
_SHIFTS = np.exp(1j * _FREQUENCIES)[:, None, None]


def _response(a: Array, b: Array) -> Array:
    """(zI − a)⁻¹ b at each frequency."""
    return np.linalg.solve(_SHIFTS * np.eye(len(a)) - a, b[None])


def small_gain(problem: Problem, system: Linearised, to_input: Array) -> Callable[[Array], float]:
    """From a steady gain to the peak of |Δ| σ(T), for an offset-free problem with an LQR.

    Args:
        to_input: (nu, ξ), what the estimate adds to the input, in scales.
    """
    model, terminal, moving = problem.model, problem.terminal, problem.model.moving.tolist()
    scale, nx = terminal.u_scale, len(system.hidden) - len(model.estimated)
    b = slope_at_target(problem, model.next[moving], model.u) * scale
    k = slope_at_target(problem, problem.local_law, model.z[moving]) / scale[:, None]
    sensitivity = np.eye(model.nu) + k @ _response(system.slope[np.ix_(moving, moving)] + b @ k, b)

    loads = [system.hidden.index(i) for i in model.loads]
    pushed = _response(system.a[:nx, :nx], system.a[:nx, loads] * scale / system.scale[loads])
    leads = np.array([model.leads.get(name, 0) for name in model.sensor_names])
    read = _SHIFTS ** -leads[:, None] * (system.c[:, :nx] @ pushed)

    dead_time = model.lead + max(map(len, model.history), default=0)
    turn = np.minimum(_FREQUENCIES * max(1, _DEAD_TIME_ERROR * dead_time), np.pi)
    error = np.abs((1 + _GAIN_ERROR) * np.exp(1j * turn) - 1)

    def peak(gain: Array) -> float:
        estimated = _SHIFTS * _response(system.a - gain @ system.c @ system.a, gain) @ read
        return float(np.max(error * np.linalg.norm(sensitivity @ to_input @ estimated, 2, (1, 2))))

    return peak
