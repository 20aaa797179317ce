"""The two losses by which a law is refined, with their gradients in the law's numbers θ."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.base.arrays import Array
from kernelmpc.controller.law import Law
from kernelmpc.design.data import DesignData
from kernelmpc.native.batch import BatchFunction
from kernelmpc.native.instructions import dense_function
from kernelmpc.native.scan import Scan
from kernelmpc.reach.cases import LOCAL, START, Cases

# A run is held within this many reaches of the target, so that one that diverges stays finite.
_CAGE = 30
# A local case may cost this much more than the MPC, whatever the specification says.
_LOCAL_ALLOWANCE = 0.3
_KNEE, _LARGEST = 100, 1e5


def _price(used: Any) -> Any:
    """For using this share of an allowance or a margin. It is steep at 1, where a run fails."""
    fourth = ca.fmax(used, 0) ** 4
    return fourth * (1 + 4 * fourth**2)


class Losses:
    """For laws with the structure and the number of points of `template`."""

    def __init__(self, bench: DesignData, template: Law) -> None:
        self.bench, self.template = bench, template
        design, u_scale = bench.spec.design, bench.problem.terminal.u_scale
        nu, nz = template.gain.shape[1:]
        # A pinned law's input at the target must not change, whatever the parameters are.
        gain_unit = u_scale[:, None] / bench.reach
        gain_unit[:, template.parameters] *= not template.pinned
        # Each free part of the law is θ times a unit, but for the scale, which is unit × exp(θ).
        self._units = {
            "weights": np.tile(u_scale, (template.points, 1)),
            "centres": np.ones((template.points, nz)),
        }
        if design.scales == "tuned":
            self._units["scale"] = bench.reach
        if design.prior != "none":
            self._units["gain"] = gain_unit
            if not template.pinned:
                self._units["offset"] = u_scale
        self._ends = np.cumsum([0] + [unit.size for unit in self._units.values()]).tolist()
        self.weights = slice(0, template.points * nu)

    def _parts(self, theta: Any) -> list[tuple[str, Array, Any]]:
        spans = zip(self._units.items(), self._ends, self._ends[1:], strict=False)
        return [(name, unit, theta[first:last]) for (name, unit), first, last in spans]

    def encode(self, law: Law) -> Array:
        parts = []
        for name, unit in self._units.items():
            value = getattr(law, name)[0] if name in ("gain", "offset") else getattr(law, name)
            ratio = np.divide(value, unit, out=np.zeros(unit.shape), where=unit != 0)
            parts.append((np.log(ratio) if name == "scale" else ratio).ravel())
        return np.concatenate(parts)

    def decode(self, theta: Array) -> Law:
        fields: dict[str, Any] = {}
        for name, unit, part in self._parts(theta):
            value = unit * (np.exp(part) if name == "scale" else part.reshape(unit.shape))
            scheduled = name in ("gain", "offset")
            fields[name] = (
                np.r_[value[None], getattr(self.template, name)[1:]] if scheduled else value
            )
        return replace(self.template, **fields)

    @cached_property
    def _law(self) -> tuple[Any, Any]:
        """θ as a symbol, and the law's unclipped input in terms of it."""
        theta, fields = ca.SX.sym("theta", self._ends[-1]), {}
        for name, unit, part in self._parts(theta):
            if unit.size:
                shaped = ca.reshape(part, *unit.shape[::-1]).T if unit.ndim == 2 else part
                fields[name] = ca.DM(unit) * (ca.exp(shaped) if name == "scale" else shaped)
        law = self.template
        features, u = law.prior_expression(self.bench.problem.model.z)
        error = features * law.scale
        u += (fields["gain"] - law.gain[0]) @ error if "gain" in fields else 0
        u += fields["offset"] - law.offset[0] if "offset" in fields else 0
        for i in range(law.points):
            at = error / fields.get("scale", law.scale), fields["centres"][i, :].T
            u += law.term_expression(*at, 1) * fields["weights"][i, :].T
        return theta, u

    @cached_property
    def _closed_loop(self) -> Scan:
        bench, (theta, raw) = self.bench, self._law
        problem, model = bench.problem, bench.problem.model
        sums = cost, excess = ca.vertsplit(ca.SX.sym("sums", 2))
        data = reference, tail, allowance, from_start, two_sided = ca.vertsplit(
            ca.SX.sym("data", 5)
        )
        used = ca.SX(0)
        for limit, room, on_inputs in zip(
            model.limits, bench.judge.room, bench.judge.on_inputs, strict=True
        ):
            if not (on_inputs and bench.spec.design.clip):
                g = (
                    ca.substitute(limit.g, model.z, model.next)
                    if limit.kind == "state"
                    else limit.g
                )
                used += (1 if on_inputs else from_start) * _price(1 + g / room)
        centre, cage = (
            problem.terminal.origin[0],
            _CAGE * np.maximum(bench.reach, problem.terminal.z_scale),
        )
        caged = ca.fmin(ca.fmax(model.next, centre - cage), centre + cage)
        after = ca.vertcat(caged, cost + problem.stage_cost, excess + used)
        after = ca.substitute(after, model.u, self.template.clip_expression(model.z, raw))

        gap = (cost - reference) / allowance
        # With the terminal cost added, a law gains nothing by ending far from the target.
        settled = gap + (problem.terminal_cost - tail) / allowance
        total = _price(ca.fmax(gap, -two_sided * gap)) + ca.fmax(settled, 0) ** 4 + excess
        symbols = [ca.vertcat(model.z, *sums), model.w, ca.vertcat(*data), theta]
        # The logarithm keeps a diverging run, whose gradient is chaotic, from ruling the rest.
        return Scan(symbols, after, _KNEE * ca.log(1 + total / _KNEE))

    @cached_property
    def _imitation(self) -> Scan:
        (theta, raw), problem = self._law, self.bench.problem
        z, total, label = problem.model.z, ca.SX.sym("total"), ca.SX.sym("label", problem.model.nu)
        scale = ca.DM(problem.terminal.u_scale)
        error = (raw - label) / scale
        # Going beyond a label that lies on a limit is no error, since clipping undoes it.
        beyond = self.template.clip_expression(z, label + ca.sign(error) * scale) - label
        error = ca.if_else(ca.fabs(beyond) < 1e-4 * scale, 0, error)
        symbols = [ca.vertcat(z, total), ca.SX(0, 1), label, theta]
        return Scan(symbols, ca.vertcat(z, ca.sumsqr(error)), ca.sqrt(total + 0.01) - 0.1)

    def case_data(self, cases: Cases) -> list[Array]:
        """The arrays that `closed_loop` takes, one row for each case."""
        bench, local = self.bench, cases.kind == LOCAL
        tail = dense_function("tail", [bench.problem.model.z], [bench.problem.terminal_cost])
        allowance = np.where(
            local, _LOCAL_ALLOWANCE * cases.mpc_cost, bench.judge.allowance(cases.mpc_cost)
        )
        data = np.c_[
            cases.mpc_cost,
            BatchFunction(tail, compiled=False)(cases.mpc_end)[0],
            allowance + 1e-300,
            cases.kind == START,
            ~local & (bench.spec.verify.scope == "hull"),
        ]
        return [np.c_[cases.start, np.zeros((len(cases), 2))], cases.unknowns, data]

    def closed_loop(
        self, theta: Array, arrays: list[Array], *, gradient: bool
    ) -> tuple[Array, Array]:
        """Each run's loss, which is small while it keeps the allowance and the margins."""
        starts, drives, data = arrays
        losses, slope = self._closed_loop(starts, drives, data, theta, gradient=gradient)
        return np.fmin(losses, _LARGEST), slope

    def imitation(self, theta: Array, states: Array, labels: Array) -> tuple[Array, Array]:
        """How far the law is from each label."""
        starts, drives = np.c_[states, np.zeros(len(states))], np.zeros((len(states), 1, 0))
        return self._imitation(starts, drives, labels, theta, gradient=True)
