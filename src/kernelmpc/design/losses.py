"""What a law is fitted to, with gradients in θ: the MPC's inputs, and the requirements."""

from dataclasses import replace
from functools import lru_cache

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.scan import Recursion, Scan
from kernelmpc.design.data import DesignData
from kernelmpc.design.parametrisation import Parametrisation
from kernelmpc.design.prior import prior_law
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.explore import Labels


class Losses:
    """Compiled once, for laws of any number of points. Threads may share it."""

    def __init__(self, data: DesignData, *, filtered: bool) -> None:
        prior = prior_law(data)
        prior = replace(prior, safety_filter=data.safety_filter) if filtered else prior
        self.data, self.parameters = data, Parametrisation(data, prior)
        self._imitation, self._closed_loop = self._imitation_scan(), self._closed_loop_scan()

    def _imitation_scan(self) -> Scan:
        """One step, from (z, 0) and a label to each input's error, in its scale."""
        model, scale = self.data.problem.model, ca.DM(self.data.problem.terminal.u_scale)
        before, label = ca.SX.sym("error", model.nu), ca.SX.sym("label", model.nu)
        parts, unclipped = self.parameters.expressions(model.z)
        error = (unclipped - label) / scale
        # Going beyond a label that lies on a limit is no error, since clipping undoes it.
        further = self.parameters.prior.clip_expression(model.z, label + ca.sign(error) * scale)
        error = ca.if_else(ca.fabs(further - label) < 1e-4 * scale, 0, error)
        state, after = ca.vertcat(model.z, before), ca.vertcat(model.z, error)
        return Scan(Recursion(state, ca.SX(0, 1), label, after=after, results=before, **parts))

    def _closed_loop_scan(self) -> Scan:
        requirements, model = self.data.requirements, self.data.problem.model
        loop = requirements.loop
        parts, unclipped = self.parameters.expressions(loop.seen)
        u = self.parameters.prior.clip_expression(loop.seen, unclipped)
        after, results = ca.substitute(loop.after, model.u, u), requirements.results
        return Scan(
            Recursion(loop.state, model.w, requirements.row, after=after, results=results, **parts)
        )

    def input_errors(self, theta: Array, labels: Labels) -> Array:
        """(labels, nu): the law's input less the MPC's, in the inputs' scales."""
        return self._imitate(theta, labels, None)[0]

    def input_gradients(self, theta: Array, labels: Labels, inputs: Array) -> Array:
        """(labels, θ): for each label, the gradient of the error of the input with that index."""
        return self._imitate(theta, labels, np.eye(self.parameters.nu)[inputs])[1]

    def _imitate(self, theta: Array, labels: Labels, seeds: Array | None) -> tuple[Array, Array]:
        starts, drives = np.c_[labels.states, 0 * labels.inputs], np.zeros((len(labels), 1, 0))
        return self._imitation(theta, starts, drives, labels.inputs, seeds)


class Batch:
    """Cases, laid out for many closed-loop runs under different θ.

    Args:
        length: the steps of each run. A requirement that lies beyond them counts as met.
    """

    def __init__(self, losses: Losses, cases: Cases, length: int) -> None:
        self._scan, self._requirements = losses._closed_loop, losses.data.requirements
        self._arrays = self._requirements.prepared(cases, length)

    def excess(self, theta: Array) -> Array:
        """(cases, requirements), as in `Judgement`."""
        return self._requirements.judgement(self._scan(theta, *self._arrays)[0]).excess

    def gradients(self, theta: Array, rows: Array, columns: Array) -> Array:
        """(entries, θ): the gradients of these entries of the excess."""
        seeds = np.eye(self._requirements.results.numel())[columns]
        starts, drives, data = (array[rows] for array in self._arrays)
        return self._scan(theta, starts, drives, data, seeds)[1]


@lru_cache(maxsize=2)
def losses_of(data: DesignData, *, filtered: bool) -> Losses:
    return Losses(data, filtered=filtered)
