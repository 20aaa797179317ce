"""What a law is fitted to, with gradients in θ: the MPC's inputs, and the requirements."""

from copy import copy
from dataclasses import replace
from functools import lru_cache, partial

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.law import Law
from kernelmpc.core.scan import Recursion, Scan
from kernelmpc.design.data import DesignData
from kernelmpc.design.parametrisation import Parametrisation
from kernelmpc.design.prior import prior_law
from kernelmpc.model.schema import CostGap
from kernelmpc.simulation.cases import Cases
from kernelmpc.simulation.closed_loop import ClosedLoop
from kernelmpc.simulation.explore import Labels
from kernelmpc.simulation.requirements import Requirements
from kernelmpc.simulation.simulate import Policy


class Losses:
    """Compiled once, for laws of any number of points. Threads may share it."""

    def __init__(self, data: DesignData, *, filtered: bool) -> None:
        prior = prior_law(data)
        prior = replace(prior, safety_filter=data.safety_filter) if filtered else prior
        self.data, self.parameters = data, Parametrisation(data, prior)
        self.requirements = data.requirements
        self._imitation, self._closed_loop = self._imitation_scan(), self._closed_loop_scan()

    def _imitation_scan(self) -> Scan:
        """One step, from (z, 0) and a label to each input's error in its scale, and its value."""
        model, scale = self.data.problem.model, ca.DM(self.data.problem.terminal.u_scale)
        before, label = ca.SX.sym("results", 2 * model.nu), ca.SX.sym("label", model.nu)
        parts, unclipped = self.parameters.expressions(model.z)
        error, clip = (unclipped - label) / scale, self.parameters.prior.clip_expression
        # Going beyond a label that lies on a limit is no error, since clipping undoes it.
        further = clip(model.z, label + ca.sign(error) * scale)
        error = ca.if_else(ca.fabs(further - label) < 1e-4 * scale, 0, error)
        state, after = (
            ca.vertcat(model.z, before),
            ca.vertcat(model.z, error, clip(model.z, unclipped)),
        )
        return Scan(Recursion(state, ca.SX(0, 1), label, after=after, results=before, **parts))

    def _recursion(self, requirements: Requirements) -> Recursion:
        model, loop = requirements.problem.model, requirements.loop
        parts, unclipped = self.parameters.expressions(loop.seen)
        u = self.parameters.prior.clip_expression(loop.seen, unclipped)
        after, results = ca.substitute(loop.after, model.u, u), requirements.results
        return Recursion(
            loop.state, loop.w, requirements.row, after=after, results=results, **parts
        )

    def _closed_loop_scan(self) -> Scan:
        """Runs go through the real blocks, such as a relay, and gradients through stand-ins."""
        recursion = self._recursion(self.requirements)
        if any(block.stand_in for block in self.requirements.loop.blocks):
            smooth = self.requirements.on(ClosedLoop.round_law(self.data.problem, smooth=True))
            recursion = replace(recursion, stand_in=self._recursion(smooth))
        return Scan(recursion)

    def allowing(self, gap: CostGap) -> "Losses":
        """The same, with another cost gap."""
        other = copy(self)
        other.requirements = self.requirements.allowing(gap)
        return other

    def inputs(self, theta: Array, z: Array) -> Array:
        """The law's u (batch, nu) at z (batch, nz)."""
        nu = self.parameters.nu
        return self._imitate(theta, Labels(z, np.zeros((len(z), nu))), None)[0][:, nu:]

    def input_errors(self, theta: Array, labels: Labels) -> Array:
        """(labels, nu): the law's input less the MPC's, in the inputs' scales."""
        return self._imitate(theta, labels, None)[0][:, : self.parameters.nu]

    def input_gradients(self, theta: Array, labels: Labels, inputs: Array) -> Array:
        """(labels, θ): for each label, the gradient of the error of the input with that index."""
        return self._imitate(theta, labels, np.eye(2 * self.parameters.nu)[inputs])[1]

    def _imitate(self, theta: Array, labels: Labels, seeds: Array | None) -> tuple[Array, Array]:
        starts = np.hstack([labels.states, np.zeros((len(labels), 2 * self.parameters.nu))])
        drives = np.zeros((len(labels), 1, 0))
        return self._imitation(theta, starts, drives, labels.inputs, seeds)


class Batch:
    """Cases, laid out for many closed-loop runs under different θ.

    Args:
        length: the steps of each run. A requirement that lies beyond them counts as met.
    """

    def __init__(self, losses: Losses, cases: Cases, length: int) -> None:
        self._scan, self._requirements = losses._closed_loop, losses.requirements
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


def policy_of(data: DesignData, law: Law) -> Policy:
    """The law, through code that a design which refines has compiled anyway."""
    if not data.spec.design.refine:
        return law
    losses = losses_of(data, filtered=law.safety_filter is not None)
    return partial(losses.inputs, losses.parameters.encode(law))


def excess_of(data: DesignData, law: Law, cases: Cases, gap: CostGap | None = None) -> Array:
    """(cases, requirements), as in `Judgement`, by the quickest way. `gap` replaces the aim."""
    gap = gap or data.requirements.gap
    if not data.spec.design.refine:
        return data.judge.allowing(gap)(law, cases)[0].excess
    losses = losses_of(data, filtered=law.safety_filter is not None).allowing(gap)
    lengths, theta = data.requirements.lengths(cases), losses.parameters.encode(law)
    excess = np.empty((len(cases), len(data.requirements.names)))
    for length in np.unique(lengths).tolist():
        excess[lengths == length] = Batch(losses, cases[lengths == length], length).excess(theta)
    return excess
