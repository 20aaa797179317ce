"""How many samples a claim needs, and random numbers that belong to a sample's index."""

import math
import zlib
from dataclasses import dataclass

import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.model.model import Model
from kernelmpc.model.schema import DesignSpec

# Design data carries no claim, so the hulls' runs do not grow when the risk falls below this.
_DESIGN_RISK = 1e-2
_FIRST_RUNS, _NOISY_RUNS = 1024, 128


def theorem_samples(risk: float, confidence: float, dimensions: int) -> int:
    """N_s of the paper's Theorem 1, with ε = risk and ω = 1 − confidence."""
    factor = math.e / (math.e - 1)
    return math.ceil(factor / risk * (-math.log1p(-confidence) + 2 * dimensions))


def design_samples(spec: DesignSpec, dimensions: int) -> int:
    """How many runs of the MPC a design starts with.

    The paper's hulls need the count of Theorem 1. A refined law gets more runs as it grows.
    """
    verify = spec.verify
    count = theorem_samples(max(verify.risk, _DESIGN_RISK), verify.confidence, dimensions)
    return count if _needs_hulls(spec) else min(count, _FIRST_RUNS)


def noisy_samples(spec: DesignSpec, dimensions: int) -> int:
    """How many of those runs are repeated with input noise, and how many candidates are drawn."""
    count = design_samples(spec, dimensions)
    return count if _needs_hulls(spec) else min(count, _NOISY_RUNS)


def _needs_hulls(spec: DesignSpec) -> bool:
    design = spec.design
    return not design.refine or design.candidates == "boxes" or spec.verify.scope == "hull"


@dataclass(frozen=True)
class Stream:
    """A family of independent random numbers, named by the seed and a path of labels.

    A counter-based generator gives each sample its own stretch of the stream, so a sample's
    numbers do not depend on how a batch is cut up.
    """

    seed: int
    path: tuple[int, ...] = ()

    def child(self, label: str | int) -> "Stream":
        number = zlib.crc32(label.encode()) if isinstance(label, str) else label
        return Stream(self.seed, (*self.path, number))

    def _bits(self) -> np.random.Philox:
        return np.random.Philox(np.random.SeedSequence(self.seed, spawn_key=self.path))

    def generator(self) -> np.random.Generator:
        return np.random.Generator(self._bits())

    def uniform(self, samples: range, width: int) -> Array:
        """(len(samples), width) numbers in [0, 1)."""
        blocks = -(-width // 4)  # Philox makes four numbers per count
        bits = self._bits().advance(samples.start * blocks)
        return np.random.Generator(bits).random((len(samples), 4 * blocks))[:, :width]


def _ramps(unit: Array, lots: Array) -> Array:
    """Turn half of the random walks into ramps, whose slope changes twice in a run.

    Args:
        unit: (samples, steps, parameters), each step's drift as a share of its range.
        lots: (samples, parameters, 3), uniform.
    """
    steps = np.arange(unit.shape[1])[:, None]
    turns = (lots[:, None, :, 1:] * len(steps)).astype(int)
    since = np.where(turns <= steps[..., None], turns, 0).max(-1)
    # The full rate is the hardest, so it gets a share of its own.
    slopes = np.clip(1.5 * np.take_along_axis(unit, since, axis=1) - 0.25, 0, 1)
    return np.where(lots[:, None, :, 0] < 0.5, unit, slopes)


def draw_unknowns(model: Model, steps: int, stream: Stream, samples: range) -> Array:
    """w (samples, steps, nw): disturbances drawn anew at each step, uncertain constants held."""
    changing, held = int((~model.held).sum()), int(model.held.sum())
    unit = np.empty((len(samples), steps, changing + held))
    if changing + held:
        numbers = stream.child("unknowns").uniform(samples, held + steps * changing)
        unit[..., ~model.held] = numbers[:, held:].reshape(len(samples), steps, changing)
        unit[..., model.held] = numbers[:, None, :held]
    if drifts := np.flatnonzero(model.drifting).tolist():
        lots = stream.child("ramps").uniform(samples, 3 * len(drifts))
        unit[..., drifts] = _ramps(unit[..., drifts], lots.reshape(-1, len(drifts), 3))
    return model.unknown_ranges[:, 0] + unit * np.ptp(model.unknown_ranges, axis=1)


def nominal_unknowns(model: Model, steps: int, rows: int) -> Array:
    return np.tile(model.nominal_w, (rows, steps, 1))


def at_ends(model: Model, unknowns: Array) -> Array:
    """The same draws, with each uncertain constant moved to the nearer end of its range."""
    low, high = model.unknown_ranges.T
    return np.where(model.held, np.where(unknowns < (low + high) / 2, low, high), unknowns)


def extended(
    model: Model, first: Array, length: int, fresh: tuple[Stream, range] | None = None
) -> Array:
    """w for runs of `length` steps that begin with `first`. Constants stay, and parameters stop.

    Args:
        fresh: the stream and the samples for the later disturbances and noise. Design data has
            none, and meets its first ones again.
    """
    if (more := length - first.shape[1]) <= 0:
        return first[:, :length]
    if fresh and not (model.held | model.shifting).all():
        later = draw_unknowns(model, more, fresh[0].child("later"), fresh[1])
    else:
        later = first[:, np.arange(more) % first.shape[1]]
    later = np.where(model.shifting, model.nominal_w, np.where(model.held, first[:, :1], later))
    return np.concatenate([first, later], axis=1)
