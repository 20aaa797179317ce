"""`kernelmpc.from_do_mpc`. It only reads the objects that it is given, so it imports no do-mpc."""

import copy
import warnings
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import casadi as ca
import numpy as np

from kernelmpc.core.arrays import Array
from kernelmpc.core.errors import KernelMpcError, suggest
from kernelmpc.model.schema import previous_name
from kernelmpc.run.do_mpc_printing import as_text, number, spelled
from kernelmpc.run.do_mpc_stepping import accurate_stepping

_GROUPS = ("x", "u", "z", "tvp", "p")
# Numbers and intervals, by name.
_Keys = dict[str, float | list[float]]


def from_do_mpc(mpc: Any, *, initial: Mapping[str, Any], steps: int) -> dict[str, Any]:
    """The problem of a do-mpc controller, as a mapping for `run`. Edit it as you like.

    Args:
        mpc: a `do_mpc.controller.MPC`, after its `setup()`.
        initial: each state's interval or value, and for a vector a list of those. An input's entry
            is its value before the first step. A parameter's makes it the controller's argument.
        steps: the length of the runs that are certified.

    Warns:
        Once for each thing that the problem cannot carry over.

    Raises:
        KernelMpcError: the controller has no counterpart, or `initial` does not fit it.
    """
    if not (hasattr(mpc, "rterm_factor") and hasattr(mpc, "flags")):
        raise KernelMpcError(f"expected a do_mpc.controller.MPC, not {type(mpc).__name__}")
    if not mpc.flags["setup"]:
        raise KernelMpcError("call mpc.setup() first")
    if mpc.model.integer:
        raise KernelMpcError(f"integer inputs are not supported: {', '.join(mpc.model.integer)}")
    if not isinstance(steps, Integral) or steps < 1:
        raise KernelMpcError(f"steps must be a whole number of at least 1; got {steps!r}")
    reader = _Reader(mpc, initial, int(steps))
    problem = reader.problem()
    problem["plant"] |= accurate_stepping(problem, reader.lost)
    for thing in reader.lost:
        warnings.warn(f"Not carried over from do-mpc: {thing}.", stacklevel=2)
    return problem


def _entries(struct: Any) -> dict[str, list[str]]:
    """The names of each variable's entries: x itself, or x_0, x_1 and so on."""
    sizes = {name: struct[name].numel() for name in list(struct.keys())}
    return {
        name: [name] if size == 1 else [f"{name}_{i}" for i in range(size)]
        for name, size in sizes.items()
        if size
    }


def _values(struct: Any) -> Array:
    return np.asarray(struct.cat.full().ravel())


class _Reader:
    """Turns a controller's parts into the keys of a problem.

    Attributes:
        names, symbols: of the scalar entries of each of do-mpc's groups of variables.
        lost: what the problem will not have.
    """

    def __init__(self, mpc: Any, initial: Mapping[str, Any], steps: int) -> None:
        self.mpc, self.model, self.steps = mpc, mpc.model, steps
        entries = {group: _entries(self.model[group]) for group in _GROUPS}
        self.names = {g: [n for part in entries[g].values() for n in part] for g in _GROUPS}
        self.symbols = {group: _column(names) for group, names in self.names.items()}
        self.previous = _column([previous_name(name) for name in self.names["u"]])
        every = [name for names in self.names.values() for name in names]
        if twice := {name for name in every if every.count(name) > 1}:
            raise KernelMpcError(f"two variables are both called '{twice.pop()}'; rename one")
        given = {name: part for g in _GROUPS if g != "z" for name, part in entries[g].items()}
        self.initial = _by_entry(initial, given, self.names["x"])
        self.lost: list[str] = []

    def problem(self) -> dict[str, Any]:
        constants, parameters, uncertain, nominal = self._parameters()
        known = [self.symbols[group] for group in _GROUPS]
        dynamics = self.model._rhs_fun(*known, 0)
        residuals = self.model._alg_fun(*known, 0)
        # The MPC cannot know an uncertain value, so its costs and constraints take the nominal one.
        known[-1] = ca.vertcat(
            ca.SX(0, 1), *(nominal.get(s.name(), s) for s in _scalars(self.symbols["p"]))
        )
        limits = self._constraints(known)
        groups = [dynamics, residuals, self._costs(known), [g for g, _, _ in limits]]
        (rows, equations, costs, sides), definitions = self._texts(groups)
        self._note_what_is_lost()

        plant = {
            "dt": float(self.mpc.settings.t_step),
            "ode" if self.model.model_type == "continuous" else "next": self._each("x", rows),
            "algebraic": self._each("z", [f"0 = {text}" for text in equations]),
            "constants": constants,
            "definitions": definitions,
        }
        problem = {
            "name": "do_mpc",
            "plant": {key: value for key, value in plant.items() if value},
            "states": self._variables("x"),
            "inputs": self._inputs(),
            "parameters": parameters,
            "uncertain": uncertain,
            "constraints": [
                {"expr": f"{side} {end}"} | keys
                for side, (_, end, keys) in zip(sides, limits, strict=True)
            ],
            "mpc": {
                "horizon": int(self.mpc.settings.n_horizon),
                "stage_cost": costs[0],
                "terminal_cost": costs[1],
                "terminal": "none",
            },
            "verify": {"steps": self.steps},
        }
        return {key: value for key, value in problem.items() if value}

    def _each(self, group: str, values: Any) -> dict[str, Any]:
        return dict(zip(self.names[group], values, strict=True))

    def _texts(self, groups: list[Any]) -> tuple[list[list[str]], dict[str, str]]:
        scalars = [_scalars(group) for group in groups]
        symbols = _scalars([*self.symbols.values(), self.previous])
        texts, definitions = as_text(
            [value for group in scalars for value in group],
            {spelled(symbol.name()): symbol for symbol in symbols},
            [symbol.name() for symbol in symbols],
        )
        rest = iter(texts)
        return [[next(rest) for _ in group] for group in scalars], definitions

    def _bounds(self, group: str) -> dict[str, list[float]]:
        ends = [_values(getattr(self.mpc, f"_{group}_{side}")) for side in ("lb", "ub")]
        return self._each(group, np.transpose(ends).tolist())

    def _variables(self, group: str) -> dict[str, _Keys]:
        variables: dict[str, _Keys] = {name: {} for name in self.names[group]}
        for name, bounds in self._bounds(group).items():
            if name in self.initial:
                variables[name]["initial"] = self.initial[name]
            if np.isfinite(bounds).any():
                variables[name]["bounds"] = bounds
        return variables

    def _inputs(self) -> dict[str, _Keys]:
        inputs = self._variables("u")
        # do-mpc prices the change of the scaled input.
        weights = _values(self.mpc.rterm_factor) / _values(self.mpc._u_scaling) ** 2
        for item, weight in zip(inputs.values(), weights.tolist(), strict=True):
            if self.mpc.flags["rterm_fun"]:
                # The price is in the stage cost. This makes the previous input known there.
                item["rate_weight"] = 0
            elif weight:
                item["rate_weight"] = weight
            else:
                item.pop("initial", None)
        return inputs

    def _costs(self, known: list[ca.SX]) -> list[ca.SX]:
        x, u, z, tvp, p = known
        stage = self.mpc.lterm_fun(*known)
        if self.mpc.flags["rterm_fun"]:
            previous = self.previous / _values(self.mpc._u_scaling)
            stage += self.mpc.rterm_fun(x, u, previous, z, tvp, p)
        return [stage, self.mpc.mterm_fun(x, tvp, p)]

    def _constraints(self, known: list[ca.SX]) -> list[tuple[ca.SX, str, dict[str, float]]]:
        """Each one's left side, the rest of its text, and its further keys."""
        mpc, rows = self.mpc, list[tuple[ca.SX, str, float, dict[str, float]]]()
        slack = ca.SX.sym("slack", mpc.n_eps)
        eased = ca.evalf(ca.jacobian(mpc._nl_cons_fun(*known, slack), slack)).full() != 0
        prices = ca.evalf(ca.gradient(ca.SX(mpc.epsterm_fun(slack)), slack)).full().ravel()
        values, ends = _scalars(mpc._nl_cons_fun(*known, 0)), _values(mpc._nl_cons_ub)
        for g, end, own in zip(values, ends, eased, strict=True):
            if price := float(prices[own].sum()):
                rows.append((g, "<=", end, {"soft": price}))
            # The limit is hard where the slack ends, which is at once if there is none.
            rows.append((g, "<=", end + _values(mpc._eps_ub)[own].sum(), {}))
        for z, (low, high) in zip(_scalars(known[2]), self._bounds("z").values(), strict=True):
            rows += [(z, ">=", low, {}), (z, "<=", high, {})]
        return [
            (g, f"{sign} {number(end)}", keys) for g, sign, end, keys in rows if np.isfinite(end)
        ]

    def _parameters(self) -> tuple[dict[str, Any], ...]:
        """The constants, parameters and uncertain constants, and the latter's nominal values."""
        mpc, times = self.mpc, self.mpc.settings.t_step * np.arange(self.steps)
        over_time = {"tvp": mpc.tvp_fun, "p": mpc.p_fun}
        constants, ranges, uncertain, nominal = {}, {}, {}, {}
        for group, function in over_time.items():
            if not self.names[group]:
                continue
            # (time, step of the horizon or scenario, entry). do-mpc reuses the structure.
            values = np.array([_values(function(t)).copy() for t in times.tolist()])
            values = values.reshape(len(times), -1, len(self.names[group]))
            for name, value in self._each(group, values.transpose(2, 0, 1)).items():
                ends, moving = [float(value.min()), float(value.max())], value[:, 0]
                if name in self.initial and np.ptp(self.initial[name]):
                    ranges[name] = {"range": self.initial[name]}
                elif name in self.initial:
                    constants[name] = float(np.min(self.initial[name]))
                elif np.ptp(value if group == "tvp" else moving):
                    ranges[name] = {"range": ends}
                    self.lost.append(
                        f"how {name} moves in time. It is a parameter in {ends} that is constant "
                        "in each run, until you give it `change`, `rate` or `preview`"
                    )
                elif np.ptp(value) and mpc.settings.n_robust:
                    uncertain[name], nominal[name] = {"range": ends}, float(moving[0])
                    self.lost.append(
                        f"the scenario tree over {name}. It is uncertain in {ends}, and the MPC "
                        "predicts with the middle"
                    )
                else:
                    constants[name] = float(moving[0])
                    if np.ptp(value):
                        self.lost.append(f"the other values of {name}, unused with n_robust = 0")
        return constants, ranges, uncertain, nominal

    def _note_what_is_lost(self) -> None:
        mpc, settings = self.mpc, self.mpc.settings
        if settings.nl_cons_single_slack and mpc.n_eps:
            self.lost.append("the single slack for all steps. Each step has its own now")
        for side in ("lb", "ub"):
            last, usual = (_values(getattr(mpc, f"_x{at}_{side}")) for at in ("_terminal", ""))
            owned = self._each("x", np.isfinite(last) & (last != usual))
            self.lost += [f"a terminal bound of {name}" for name, own in owned.items() if own]
        if self.model.n_w:
            self.lost.append("process noise, which has no range. Add it under `disturbances`")
        if self.model.model_type == "continuous":
            self._note_collocation_points()
        self.lost += [f"your own changes to {part}" for part in _edited_parts(mpc)]

    def _note_collocation_points(self) -> None:
        """By default, do-mpc keeps its bounds between the sampling times too."""
        settings = self.mpc.settings
        bounds = self._bounds("x") | self._bounds("z") if settings.cons_check_colloc_points else {}
        if bounded := [name for name, ends in bounds.items() if np.isfinite(ends).any()]:
            self.lost.append(
                f"the bounds of {', '.join(bounded)} at collocation points. They hold at the "
                "sampling times, so the inputs may differ. A smaller t_step narrows the gap"
            )
        if settings.nl_cons_check_colloc_points:
            self.lost.append("constraints at collocation points. They hold at the sampling times")


def _edited_parts(mpc: Any) -> list[str]:
    """Where the finished program differs from the one that the controller's settings give."""
    fresh = copy.copy(mpc)
    fresh.flags = mpc.flags | {"setup": False, "set_rterm": True}
    fresh.slack_cost = 0
    fresh.prepare_nlp()
    rng = np.random.default_rng(0)
    point = [rng.uniform(0.5, 1, size) for size in (mpc.n_opt_x, mpc.n_opt_p)]

    def parts(of: Any) -> dict[str, ca.DM]:
        rows = ca.vertcat(*of.nlp_cons) if isinstance(of.nlp_cons, list) else of.nlp_cons
        cost, rows = ca.Function("nlp", [of.opt_x, of.opt_p], [of.nlp_obj, rows])(*point)
        bounds = ca.vertcat(of._lb_opt_x.cat, of._ub_opt_x.cat)
        return {"nlp_obj": cost, "nlp_cons": rows, "lb_opt_x or ub_opt_x": bounds}

    theirs, plain = parts(mpc), parts(fresh)
    return [
        name
        for name, value in theirs.items()
        if not np.array_equal(value.full(), plain[name].full(), equal_nan=True)
    ]


def _column(names: list[str]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *map(ca.SX.sym, names))


def _scalars(value: ca.SX | list[ca.SX]) -> list[ca.SX]:
    column = ca.vertcat(ca.SX(0, 1), *value) if isinstance(value, list) else ca.SX(value)
    return [column[i] for i in range(column.numel())]


def _by_entry(initial: Any, variables: dict[str, list[str]], states: list[str]) -> _Keys:
    """`initial`, with each vector's list spread over its entries."""
    if not isinstance(initial, Mapping):
        raise KernelMpcError(f"initial must map each state to [low, high]: {', '.join(states)}")
    found: _Keys = {}
    known = {name: [name] for names in variables.values() for name in names} | variables
    for name, value in initial.items():
        if name not in known:
            raise KernelMpcError(f"initial: unknown name '{name}'. {suggest(str(name), known)}")
        try:
            parts = [value] if len(known[name]) == 1 else list(value)
            for entry, part in zip(known[name], parts, strict=True):
                ends = np.asarray(part, float).ravel().tolist()
                found[entry] = np.reshape(ends, 2).tolist() if len(ends) != 1 else ends[0]
        except (TypeError, ValueError):
            count = len(known[name])
            each = f" for each of its {count} entries" if count > 1 else ""
            raise KernelMpcError(f"initial: give {name} a number or [low, high]{each}") from None
    if missing := [name for name in states if name not in found]:
        raise KernelMpcError(f"initial: give a number or [low, high] for {', '.join(missing)}")
    return found
