"""The results of a recursion over a batch, and each row's gradient by the adjoint method."""

from dataclasses import dataclass
from importlib.resources import files

import casadi as ca
import numpy as np

from kernelmpc.core import compiler
from kernelmpc.core.arrays import Array
from kernelmpc.core.batch import BatchFunction, LaneLibrary, aligned_zeros
from kernelmpc.core.instructions import dense_function, emit, hoisted


@dataclass(frozen=True)
class Recursion:
    """SX symbols, and expressions in them. One step is

        features = features_of(state, drive)
        total = Σ term_of(features, term), over any number of terms
        state = after(state, drive, data, shared, total)

    `drive` changes with the row and the step, and `data` with the row. The last state and the data
    give the `results`. Gradients are taken in θ, which is `shared` and then each `term`.

    A `stand_in` of the same sizes gives the derivatives, at the states that this one goes through.
    """

    state: ca.SX
    drive: ca.SX
    data: ca.SX
    shared: ca.SX
    features: ca.SX
    term: ca.SX
    total: ca.SX
    features_of: ca.SX
    term_of: ca.SX
    after: ca.SX
    results: ca.SX
    stand_in: "Recursion | None" = None


def _pulled(value: ca.SX, *symbols: ca.SX) -> tuple[ca.SX, list[ca.SX]]:
    """A symbol for the adjoint of `value`, and what it makes that of each symbol."""
    adjoint = ca.SX.sym("adjoint", value.numel())
    whole = ca.gradient(ca.dot(adjoint, value), ca.vertcat(*symbols))
    return adjoint, ca.vertsplit(whole, np.cumsum([0, *(s.numel() for s in symbols)]).tolist())


def steered(after: ca.SX, state: ca.SX, cause: ca.SX) -> list[int]:
    """The entries of a state that `cause` can change, in one step to `after` or in many."""
    found = np.array(ca.which_depends(after, cause, 1, True), bool)
    links = ca.DM(ca.jacobian_sparsity(after, state), 1).full()
    while ((wider := found | (links @ found > 0)) != found).any():
        found = wider
    return [int(i) for i in np.flatnonzero(found)]


def _functions(r: Recursion) -> list[ca.Function]:
    def so_far(symbol: ca.SX) -> ca.SX:
        return ca.SX.sym("so_far", symbol.numel())

    def stepping(r: Recursion) -> list[ca.SX]:
        return [r.state, r.drive, r.data, r.shared, r.total]

    # What depends on a term's numbers alone is prepared once, and not in every step.
    term_of, prepared, values = hoisted(r.term_of, r.term)
    s = r.stand_in or r
    # What θ cannot change, such as a preview, needs no adjoint.
    rows = steered(s.after, s.state, ca.vertcat(s.shared, s.total))
    own = s.state[rows]
    state, shared, features, term = map(so_far, (own, r.shared, r.features, prepared))
    of_prepared, through_prepared = _pulled(values, r.term)
    seed, at_end = _pulled(s.results, own)
    later, (by_state, by_shared, by_total) = _pulled(s.after[rows], own, s.shared, s.total)
    of_term, (by_features, by_term) = _pulled(term_of, r.features, prepared)
    of_features, (through_features,) = _pulled(s.features_of, own)
    return [
        dense_function("prepare", [r.term], [values]),
        dense_function("prepare_back", [r.term, of_prepared], through_prepared),
        dense_function("features", [r.state, r.drive], [r.features_of]),
        dense_function("term", [r.features, prepared, r.total], [r.total + term_of]),
        dense_function("step", stepping(r), [r.after]),
        dense_function("finish", [r.state, r.data], [r.results]),
        dense_function("finish_back", [s.state, s.data, seed], at_end),
        dense_function(
            "step_back", [*stepping(s), later, shared], [by_state, shared + by_shared, by_total]
        ),
        dense_function(
            "term_back",
            [r.features, prepared, of_term, features, term],
            [features + by_features, term + by_term],
        ),
        dense_function(
            "features_back", [s.state, s.drive, of_features, state], [state + through_features]
        ),
    ]


class Scan:
    """A recursion, compiled once for every number of terms. Threads may share it.

    It is made for fitting: its exponentials have a relative error of up to 1e-11.
    """

    def __init__(self, recursion: Recursion) -> None:
        r, functions = recursion, _functions(recursion)
        parts = {"STATE": r.state, "DRIVE": r.drive, "DATA": r.data, "SHARED": r.shared}
        parts |= {"FEATURES": r.features, "TERM": r.term, "SUM": r.total, "RESULTS": r.results}
        self._sizes = {name: part.numel() for name, part in parts.items()}
        self._sizes["PREPARED"] = functions[0].nnz_out(0)
        self._library = None
        if compiler.available():
            source = "".join(f"#define {name} {size}\n" for name, size in self._sizes.items())
            source += "#define v_exp rough_exp\n"
            source += "".join(map(emit, functions))
            source += files("kernelmpc.core").joinpath("scan.c").read_text(encoding="utf-8")
            self._library = LaneLibrary(source, hot=True)
        else:
            self._batched = {function.name(): BatchFunction(function) for function in functions}

    def __call__(
        self, theta: Array, starts: Array, drives: Array, data: Array, seeds: Array | None = None
    ) -> tuple[Array, Array]:
        """The results (rows, results) and, given seeds, the gradients of seed · results in θ.

        Args:
            starts, drives, data: (rows, state), (rows, steps, drive) and (rows, data).
        """
        if self._library is None:
            return self._step_by_step(theta, starts, drives, data, seeds)
        (rows, steps), sizes = drives.shape[:2], self._sizes
        terms = (len(theta) - sizes["SHARED"]) // sizes["TERM"]
        results = np.empty((rows, sizes["RESULTS"]))
        gradients = np.empty((0 if seeds is None else rows, len(theta)))
        work = aligned_zeros(self._library.call("work_size", steps, terms))
        given = (starts, drives, data, theta, seeds)
        arrays = [a if a is None else np.ascontiguousarray(a, float) for a in given]
        self._library.call("scan", rows, steps, terms, *arrays, work, results, gradients)
        return results, gradients

    def _step_by_step(
        self, theta: Array, state: Array, drives: Array, data: Array, seeds: Array | None
    ) -> tuple[Array, Array]:
        """scan.c, for machines without a compiler."""
        f, sizes, rows = self._batched, self._sizes, len(state)
        cuts = range(sizes["SHARED"], len(theta), sizes["TERM"])
        shared, *numbers = np.split(np.tile(theta, (rows, 1)), cuts, axis=1)
        terms = [f["prepare"](term)[0] for term in numbers]
        tape = []
        for drive in drives.transpose(1, 0, 2):
            (features,), total = f["features"](state, drive), np.zeros((rows, sizes["SUM"]))
            for term in terms:
                (total,) = f["term"](features, term, total)
            tape.append((state, drive, features, total))
            (state,) = f["step"](state, drive, data, shared, total)
        (results,) = f["finish"](state, data)
        if seeds is None:
            return results, np.empty((0, len(theta)))

        (adjoint,) = f["finish_back"](state, data, seeds)
        slopes = [np.zeros_like(part) for part in (shared, *terms)]
        for state, drive, features, total in reversed(tape):
            stepping = state, drive, data, shared, total
            adjoint, slopes[0], by_total = f["step_back"](*stepping, adjoint, slopes[0])
            pulled = np.zeros_like(features)
            for j, term in enumerate(terms, 1):
                pulled, slopes[j] = f["term_back"](features, term, by_total, pulled, slopes[j])
            (adjoint,) = f["features_back"](state, drive, pulled, adjoint)
        by_term = (f["prepare_back"](*pair)[0] for pair in zip(numbers, slopes[1:], strict=True))
        return results, np.hstack([slopes[0], *by_term])
