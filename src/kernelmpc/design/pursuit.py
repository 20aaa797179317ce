"""Where new points go: each is the one of many random shapes that explains most of what is left."""

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.design.parametrisation import Parametrisation
from kernelmpc.design.refine import Refiner
from kernelmpc.simulation.cases import LOCAL

_SHAPES, _WIDEST, _NARROWEST = 400, 0.15, 12
# In closed loop: the range of the failed runs that are used, and the price of a squared change.
_RUNS, _PRICE = (8, 100), 300


def _random_widths(count: int, nz: int, most_axes: float, rng: np.random.Generator) -> Array:
    """A shape is narrow along a few axes and wide along the rest, as the effect of a limit is."""
    narrow = rng.random((count, nz)) < rng.uniform(most_axes / 6, most_axes, (count, 1)) / nz
    return np.where(narrow, _NARROWEST ** rng.random((count, nz)), _WIDEST)


def pursue(
    parameters: Parametrisation,
    states: Array,
    errors: Array,
    sides: Array,
    rng: np.random.Generator,
) -> Array:
    """A row of θ for each of `sides`, by orthogonal matching pursuit on the states' errors."""
    nz, count = parameters.nz, max(_SHAPES, 4 * len(sides))
    chance = np.linalg.norm(errors, axis=1) + 1e-9
    places = rng.choice(len(states), count, p=chance / chance.sum())
    widths = _random_widths(count, nz, 3, rng)
    rows = parameters.new_rows(states[places], widths, np.sort(np.resize(sides, count))[::-1])

    law = parameters.decode(parameters.with_rows(parameters.encode(parameters.prior), rows))
    features = law.prior(states)[0]
    # The gain is fitted too, so only what it cannot explain counts.
    linear = np.linalg.qr(features)[0]
    shapes = law.design_matrix(features)
    shapes, chosen = shapes - linear @ (linear.T @ shapes), list[int]()
    for side in sides:
        sizes = np.einsum("ij,ij->j", shapes, shapes) + 1e-3
        merit = ((errors.T @ shapes) ** 2).sum(0) / sizes
        merit[chosen] = -1
        chosen.append(int(np.where(rows[:, -1] == side, merit, -2).argmax()))
        unit = shapes[:, chosen[-1]] / np.sqrt(sizes[chosen[-1]])
        shapes -= np.outer(unit, unit @ shapes)
    return rows[chosen]


def pursue_in_closed_loop(
    refiner: Refiner, theta: Array, count: int, rng: np.random.Generator
) -> Array:
    """θ with `count` more points of no weight, by matching pursuit on the failed runs' residuals.

    A shape's merit is what one Gauss-Newton step on its weights takes off the loss, where a change
    of the law on the MPC's states has a price.
    """
    parameters, data, now = refiner.parameters, refiner.data, refiner.trial(theta)
    worst = np.where(refiner.cases.kind == LOCAL, -np.inf, now.excess.max(1))
    failed = np.sort(rng.permutation(np.argsort(-worst)[: max(now.failures, _RUNS[0])])[: _RUNS[1]])
    cases, kept, shapes = refiner.cases[failed], parameters.rows(theta), max(_SHAPES, 4 * count)
    runs = data.reference.simulator.run(parameters.decode(theta), cases.start, cases.unknowns)
    # Most shapes lie early on a run, where it is decided.
    steps = (len(runs.states) ** rng.random(shapes) - 1).astype(int) // 2
    places = np.nan_to_num(runs.states[steps, rng.integers(len(failed), size=shapes)])
    widths = _random_widths(shapes, parameters.nz, 6, rng)
    rows = parameters.new_rows(places, widths, np.zeros(shapes))

    with_all = parameters.with_rows(theta, np.r_[kept, rows])
    residuals, slopes = refiner.linearised(now, with_all, failed)
    slopes = slopes[:, len(theta) :].reshape(len(residuals), *rows.shape)[..., : parameters.nu]
    law = parameters.decode(parameters.with_rows(theta, rows))
    values = law.design_matrix(law.prior(rng.choice(data.labels.states, 2000))[0])
    curvature = (slopes**2).sum(0) + _PRICE * (np.mean(values**2, 0)[:, None] + 1e-3)
    chosen = list[int]()
    for _ in range(count):
        gradient = np.einsum("r,rsu->su", residuals, slopes)
        merit = np.nan_to_num((gradient**2 / curvature).sum(1))
        merit[chosen] = -1
        chosen.append(best := int(merit.argmax()))
        residuals = np.maximum(residuals - slopes[:, best] @ (gradient / curvature)[best], 0)
    return parameters.with_rows(theta, np.r_[kept, rows[chosen]])
