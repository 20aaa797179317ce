"""Guesses that guide the proof: where the loop rests, and coordinates in which it contracts.

Nothing here is trusted. A poor guess makes the proof fail, never wrong.
"""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from kernelmpc.certify.proof_loop import Loop
from kernelmpc.certify.proof_machine import evaluate
from kernelmpc.core.arrays import Array
from kernelmpc.core.schedule import Schedule
from kernelmpc.core.wrapping import wrapped

_RUNS, _MOST_TERMS, _MOST_DEGREE = 64, 30, 7
# A loop that is slower than this at rest would take too many steps to follow.
_SLOWEST = 1 - 1e-4


@dataclass(frozen=True)
class Frame:
    """y = into (x − rest) are coordinates of the moving entries x, and x = rest + back y.

    Attributes:
        schedule, rest: the resting point, as a polynomial in the entries that never move. The
            part of the law's target that is a tape comes on top of it.
        spans: the size of each entry of the state. |y| = 1 is about as far.
        rate: the spectral radius of the loop at rest.
        turns: (moving, 2), the least and the most whole periods away at which runs end.
    """

    schedule: Schedule
    rest: Array
    into: Array
    back: Array
    spans: Array
    rate: float
    turns: Array

    def steps_to_shrink(self, factor: float) -> int:
        return math.ceil(math.log(factor) / -math.log(max(self.rate, 0.7)))


def _advance(loop: Loop, states: Array, disturbances: Array | None = None) -> Array:
    if disturbances is None:
        disturbances = np.tile(loop.disturbances.mean(1), (len(states), 1))
    after = evaluate(loop.step, np.c_[states, disturbances], rounded=False)
    return np.c_[after[:, : loop.moving], states[:, loop.moving :]]


def sample_runs(loop: Loop, steps: int) -> Array:
    """(steps + 1, runs, state) from random starts, under random disturbances."""
    rng, (low, high) = np.random.default_rng(0), loop.disturbances.T
    runs = [evaluate(loop.start, rng.random((_RUNS, loop.start.inputs)))]
    for _ in range(steps):
        drawn = rng.uniform(low, high, (_RUNS, len(low)))
        runs.append(_advance(loop, runs[-1], drawn))
    return np.array(runs)


def spans_of(loop: Loop, runs: Array) -> Array:
    """How far each entry goes in the calmer half of the runs, so that none that diverges counts."""
    travel = np.quantile(
        np.nan_to_num(np.ptp(runs, axis=0), nan=1e300), 0.3, axis=0, method="lower"
    )
    spans = np.maximum(np.where(travel < 1e100, travel, 0), np.ptp(runs[0], axis=0) / 2)
    spans = np.maximum(spans, 1e-4 * np.abs(runs[0]).max(0))
    # An entry that never moves should be split only when nothing else helps.
    spans[loop.moving :] *= 10
    return np.where(spans > 1e-12 * spans.max(), spans, 1)


def _jacobians(loop: Loop, states: Array, spans: Array) -> Array:
    """(rows, moving, moving), in units of the spans. A difference averages over a kink."""
    n, h = loop.moving, 1e-6
    moves = h * np.diag(spans)[:n]
    after = _advance(loop, (states[:, None] + np.r_[moves, -moves]).reshape(-1, loop.size))
    plus, minus = after[:, :n].reshape(len(states), 2, n, n).swapaxes(0, 1)
    return ((plus - minus) / (2 * h * spans[:n])).swapaxes(1, 2)


def _resting_points(loop: Loop, states: Array, spans: Array) -> Array:
    """Let the loop run, then finish by Newton's method. NaN where that finds no rest."""
    n = loop.moving
    for _ in range(200):
        states = _advance(loop, states)
    for _ in range(12):
        gap = (_advance(loop, states) - states)[:, :n] / spans[:n]
        matrices = np.eye(n) - np.nan_to_num(_jacobians(loop, states, spans), posinf=0, neginf=0)
        states[:, :n] += (np.linalg.pinv(matrices, 1e-9) @ gap[..., None])[..., 0] * spans[:n]
    return np.where(np.abs(gap).max(1, keepdims=True) < 1e-7, states, np.nan)


def _schedule(ranges: Array) -> Schedule:
    count, degree = len(ranges), _MOST_DEGREE
    while degree > 1 and math.comb(count + degree, degree) > _MOST_TERMS:
        degree -= 1
    terms = [c for d in range(degree + 1) for c in combinations_with_replacement(range(count), d)]
    powers = [[term.count(i) for i in range(count)] for term in terms]
    return Schedule(ranges, np.array(powers, int).reshape(len(terms), count))


def _guesses(loop: Loop, frozen: Array, runs: Array) -> list[Array]:
    """States to look for a rest from: the controller's target, and where a typical run ends."""
    law, parameters = loop.law, frozen[:, : len(loop.model.parameters)]
    target = law.reference(parameters)[0][:, loop.model.moving]
    end = np.median(np.nan_to_num(runs[-1, :, : loop.moving]), axis=0)
    return [np.c_[guess, frozen] for guess in (target, np.tile(end, (len(frozen), 1)))]


def _coordinates(matrix: Array, rate: float) -> Array:
    """A matrix W for which |W A x| < |W x|, and |W x| ≥ |x|."""
    matrix, gram = matrix / (rate + 0.3 * (1 - rate)), np.eye(len(matrix))
    # The Lyapunov series, whose terms double with each pass.
    for _ in range(24):
        gram, matrix = gram + matrix.T @ gram @ matrix, matrix @ matrix
    values, vectors = np.linalg.eigh(gram)
    return np.sqrt(np.maximum(values, 1) / max(values[0], 1))[:, None] * vectors.T


def _turns(loop: Loop, runs: Array, rest: Array) -> Array:
    periods = loop.model.periods[loop.model.moving]
    error = np.nan_to_num(runs[-1, :, : loop.moving] - rest)
    counts = np.round((error - wrapped(error, periods)) / np.where(periods > 0, periods, 1))
    ends = np.quantile(counts, [0.1, 0.9], axis=0, method="nearest").T
    return (ends + np.outer(periods > 0, [-1, 1])).clip(-20, 20).astype(int)


def _taped_target(loop: Loop, frozen: Array) -> Array | float:
    law, model = loop.law, loop.model
    return law.target(frozen[:, : len(model.parameters)])[:, model.moving] if law.target else 0.0


def nominal_rests(loop: Loop, frame: Frame) -> Array:
    """(rows, state) at random parameters, with the uncertain constants in mid-range."""
    ranges, count = loop.frozen_ranges, len(loop.model.parameters)
    frozen = np.tile(ranges.mean(1), (_RUNS, 1))
    low, high = ranges[:count].T
    frozen[:, :count] = np.random.default_rng(0).uniform(low, high, (_RUNS, count))
    near = frame.schedule.at(frame.rest, frozen) + _taped_target(loop, frozen)
    return _resting_points(loop, np.c_[near, frozen], frame.spans)


def find_frame(loop: Loop, runs: Array, spans: Array) -> Frame | None:
    """None unless the loop has a rest that attracts exponentially."""
    n, schedule = loop.moving, _schedule(loop.frozen_ranges)
    low, high = schedule.ranges.T
    unit = np.cos(np.pi * np.random.default_rng(0).random((4 * len(schedule.powers), len(low))))
    unit[0] = 0
    frozen = (low + high) / 2 + unit * (high - low) / 2
    for guess in _guesses(loop, frozen, runs):
        states = _resting_points(loop, guess, spans)
        matrices = _jacobians(loop, states, spans)
        if not np.isfinite(matrices).all():
            continue
        rates = np.abs(np.linalg.eigvals(matrices)).max(1)
        if rates.max() < _SLOWEST:
            fitted = states[:, :n] - _taped_target(loop, frozen)
            rest = np.linalg.lstsq(schedule.basis(frozen), fitted)[0]
            rest[np.abs(rest) < 1e-10 * spans[:n]] = 0
            into = _coordinates(matrices[0], rates.max()) / spans[:n]
            turns = _turns(loop, runs, states[0, :n])
            return Frame(schedule, rest, into, np.linalg.inv(into), spans, rates.max(), turns)
    return None
