"""Whether some plant in a file's ranges explains a log, by the ratio of two likelihoods.

The log is fitted twice, within the ranges and within far wider ones. If the plant is in the ranges,
the second fit gains no more than chance allows.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import chi2

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.identification.constants import Constant, constants_of
from kernelmpc.identification.coverage import unexplained
from kernelmpc.identification.estimate import Estimate, best_fit
from kernelmpc.identification.predictor import Predictor
from kernelmpc.identification.samples import Samples, refined
from kernelmpc.model.model import Model

_FALSE_ALARMS = 0.01


@dataclass(frozen=True)
class Membership:
    """What a log says of a file's ranges.

    Attributes:
        inside: the best plant in the ranges.
        missed: the rms error of each reading that not even the wider ranges explain.
        moved: the constants that have left their ranges, each with its value.
        either: whether each of those would explain the log alone.
        open: the constants that the log could not have shown to be outside.
    """

    inside: Estimate
    missed: dict[str, float]
    moved: dict[str, float]
    either: bool
    open: list[str]

    @property
    def holds(self) -> bool:
        return not (self.missed or self.moved)


def _wider(constant: Constant, factor: float) -> tuple[float, float]:
    """An end keeps its sign, since a time constant or a mass cannot change that."""
    low, high = constant.range
    room = (factor - 1) * max(-low, high)
    return low / factor if low >= 0 else low - room, high / factor if high <= 0 else high + room


def _with_ranges(model: Model, ranges: dict[tuple[str, str, str], tuple[float, float]]) -> Model:
    keys = model.spec.model_dump(exclude_unset=True)
    for (section, name, key), ends in ranges.items():
        keys[section][name][key] = ends
    return Model(type(model.spec).model_validate(keys))


def _widened(model: Model) -> Model:
    for factor in (3, 1.5):
        # A dead time may then be longer than the limit on delays.
        with suppress(KernelMpcError):
            return _with_ranges(model, {c.key: _wider(c, factor) for c in constants_of(model.spec)})
    return model


def membership(model: Model, samples: Samples) -> Membership:
    """The plants that count are those of the certificate: the ranges, and each input's load."""
    if not constants_of(model.spec):
        # A file without ranges is at least asked whether its gains are right.
        gains = {name: np.mean(item.gain) for name, item in model.spec.inputs.items()}
        near = {("inputs", name, "gain"): (0.99 * g, 1.01 * g) for name, g in gains.items()}
        model = _with_ranges(model, near)
    loads = [name for name, (low, high) in model.spec.loads.items() if low < high]
    wide, (samples,) = refined(_widened(model), [samples])
    predictor = Predictor(wide, loads)
    pairs = zip(predictor.constants, constants_of(model.spec), strict=True)
    box = np.reshape([[outer.position(end) for end in c.range] for outer, c in pairs], (-1, 2))
    names, centre = [c.name for c in predictor.constants], box.mean(1)
    best = free = best_fit(predictor, samples)
    for _ in range(2):
        free = free.with_likely_noise().improved(centre)

    def within(bounds: Array) -> Estimate:
        middle = replace(free, v=np.r_[centre, free.v[len(centre) :]])
        return min((e.improved(centre, bounds) for e in (free, middle)), key=lambda e: e.cost)

    limit = free.cost + chi2.isf(_FALSE_ALARMS, len(names))
    moved, either = dict[str, float](), False
    if within(box).cost > limit:
        alone = [within(np.where(row[:, None], [0, 1], box)) for row in np.eye(len(box))]
        ranked = sorted(zip(names, alone, strict=True), key=lambda pair: pair[1].cost)
        moved = {name: e.values()[name] for name, e in ranked if e.cost <= limit}
        outside = (free.positions < box[:, 0]) | (free.positions > box[:, 1])
        either = bool(moved)
        moved = moved or {n: free.values()[n] for n, out in zip(names, outside, strict=True) if out}
    certainty = np.linalg.norm(free.evidence()[0], axis=0)
    unseen = [name for name, size in zip(names, certainty, strict=True) if size < 6]
    return Membership(best.improved(centre, box), unexplained(best), moved, either, unseen)
