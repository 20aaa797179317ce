"""Where new points go: each is the one of many random shapes that explains most of what is left."""

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.design.parametrisation import Parametrisation

_SHAPES, _WIDEST, _NARROWEST, _NARROW_AXES = 400, 0.15, 12, (0.5, 3)


def pursue(
    parameters: Parametrisation,
    states: Array,
    errors: Array,
    sides: Array,
    rng: np.random.Generator,
) -> Array:
    """A row of θ for each of `sides`, by orthogonal matching pursuit on the states' errors."""
    nz, count = len(parameters.axes), max(_SHAPES, 4 * len(sides))
    chance = np.linalg.norm(errors, axis=1) + 1e-9
    places = rng.choice(len(states), count, p=chance / chance.sum())
    # A shape is narrow along a few axes and wide along the rest, as the effect of a limit is.
    narrow = rng.random((count, nz)) < rng.uniform(*_NARROW_AXES, (count, 1)) / nz
    widths = np.where(narrow, _NARROWEST ** rng.random((count, nz)), _WIDEST)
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
