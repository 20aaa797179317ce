"""The box of arguments in which NAME_control returns status 0."""

from typing import Any

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.problem import corners
from kernelmpc.simulation.sampling import Stream, draw_unknowns
from kernelmpc.simulation.simulate import Policy, Simulator

# A share of each side's length.
_WIDENING = 0.02
_CORNERS, _INSIDE, _LONG_RUN = 24, 8, 1500
# A run is at rest if, over its last tenth, no entry moves by this share of its scale.
_STILL = 0.01


def _at_rest(plant: Simulator, law: Policy, steps: int) -> Array:
    """(count, nz): the arguments, from step `steps` on, of long safe runs that come to rest.

    A slow loop rests beyond all that the certified runs saw. These runs begin at corners of the
    initial set and at their targets. Each is made twice: undisturbed, to tell whether it rests,
    and with disturbances and noise.
    """
    problem, model, stream = plant.problem, plant.problem.model, Stream(0).child("rest")
    unit = np.r_[corners(model.nz, _CORNERS), stream.uniform(range(_INSIDE), model.nz)]
    starts = problem.starts(unit)
    starts = np.r_[starts, problem.target(starts)[0]] if problem.terminal.at_rest else starts
    length = steps + _LONG_RUN
    drawn = draw_unknowns(model, length, stream, range(len(starts)))
    extreme = np.where(drawn < model.unknown_ranges.mean(1), *model.unknown_ranges.T)
    calm = np.where(model.held, extreme, model.nominal_w)
    runs = plant.run(law, np.r_[starts, starts], np.r_[calm, np.where(model.held, calm, drawn)])
    with np.errstate(all="ignore"):
        moved = np.ptp(runs.seen[-length // 10 :, : len(starts)], axis=0)
    runs = runs[np.tile((moved <= _STILL * problem.terminal.z_scale).all(1), 2)]
    safe = (runs.limits <= 0).all((0, 2)) & np.isfinite(runs.seen).all((0, 2))
    return runs.seen[steps:, safe].reshape(-1, model.nz)


def status_box(plant: Simulator, law: Policy, certificate: dict[str, Any], steps: int) -> Array:
    """(nz, 2): what the law was called with in the certified runs and at rest, slightly widened.

    Args:
        steps: how long a certified run is.
    """
    problem = plant.problem
    seen = [np.array(certificate["claims"][0]["state_range"], float).T]
    if safety := certificate.get("safety"):
        seen.append(np.array(safety["argument_range"], float).T)
    points = np.vstack([*seen, _at_rest(plant, law, steps)])
    box = np.c_[points.min(0), points.max(0)]
    room = _WIDENING * np.ptp(box, axis=1) + 1e-6 * (np.abs(box).max(1) + problem.terminal.z_scale)
    # A periodic state is never outside.
    return box + np.where(problem.model.periods > 0, 1e30, room)[:, None] * [-1, 1]
