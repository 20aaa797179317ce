"""The problem as it was understood, for `kernelmpc check` and the report."""

from collections.abc import Mapping

import numpy as np
from pydantic import BaseModel

from kernelmpc.certify.certificate_file import Allowance
from kernelmpc.certify.claim import allowance_in_words, counted
from kernelmpc.certify.notices import prior_notice
from kernelmpc.core.arrays import Array
from kernelmpc.core.rounding import down, inward, outward
from kernelmpc.model.channels import ChannelSummary, channels_of
from kernelmpc.model.problem import Problem
from kernelmpc.model.schema import DesignSpec, ModelSpec
from kernelmpc.mpc.checks import Checked
from kernelmpc.run.report_tables import Cell, Table
from kernelmpc.simulation.paths import output_values
from kernelmpc.simulation.requirements import allowed_gap

_GROUPS = ("outputs", "states", "inputs", "parameters", "disturbances", "uncertain", "sensors")
_FIRST_KEYS = ("unit", "expr", "initial", "range", "bounds")
# An entry this far below its matrix's others, in the problem's scales, is round-off.
_ROUND_OFF = 1e-10
# Wider matrices, as long dead times give, are left to terminal.json.
_MOST_COLUMNS = 16
# Rounding spreads a repeated real pole by up to this share of its size.
_NEARLY_REAL = 1e-2


def _pairs(pairs: Mapping[str, Cell]) -> Table:
    return Table([], [[name, value] for name, value in pairs.items()])


def _text(key: str, value: object) -> str:
    """A set that the claim covers is rounded inwards, and a limit that it keeps outwards."""
    if isinstance(value, tuple):
        if value[0] == value[1]:
            return repr(value[0])
        return (
            inward(value)
            if key in ("initial", "range", "load", "gain", "delay")
            else outward(value)
        )
    if isinstance(value, list):
        return ", ".join(f"{entry:g}" for entry in value)
    if isinstance(value, bool):
        return "yes"
    if isinstance(value, float):
        return down(value, 6) if key in ("noise", "rate", "change") else f"{value + 0:.6g}"
    return str(value)


def _variables(items: Mapping[str, BaseModel], in_force: Mapping[str, dict[str, object]]) -> Table:
    """One row for each name, and a column for each key that any of them has."""
    rows = {
        name: item.model_dump(exclude_defaults=True, exclude={"weight"}) | in_force.get(name, {})
        for name, item in items.items()
    }
    order = [*_FIRST_KEYS, *type(next(iter(items.values()))).model_fields]
    keys = [key for key in dict.fromkeys(order) if any(key in row for row in rows.values())]
    cells: list[list[Cell]] = [
        [name, *(_text(key, row[key]) if key in row else "" for key in keys)]
        for name, row in rows.items()
    ]
    return Table(["name", *(key.replace("_", " ") for key in keys)], cells)


def _targets(problem: Problem) -> dict[str, float]:
    """The targets that the file gives or implies, with the parameters in mid-range."""
    model, terminal = problem.model, problem.terminal
    names = [output.name for output in problem.outputs]
    targets = dict(zip(names, output_values(problem, terminal.origin[0])[1].tolist(), strict=True))
    if terminal.at_rest:
        inputs = np.where(terminal.determined[model.nx :], terminal.offset[0], np.nan)
        targets |= dict(zip(model.inputs, inputs.tolist(), strict=True))
    return {name: value for name, value in targets.items() if not np.isnan(value)}


def _variable_tables(problem: Problem, units: dict[str, str]) -> dict[str, Table]:
    """What the file states of each variable, with the targets and weights that are in force."""
    spec, targets, tables = problem.model.spec, _targets(problem), {}
    matrices = {"outputs": None, "states": spec.mpc.Q, "inputs": spec.mpc.R}
    for group in _GROUPS:
        items, in_force = getattr(spec, group), dict[str, dict[str, object]]()
        for name, item in items.items():
            row = in_force[name] = {"unit": units[name]} if units.get(name) else {}
            if group in matrices and not (spec.mpc.stage_cost or matrices[group]):
                row["weight"] = item.weight
            if group in matrices and name in targets and not (spec.parameters and item.target):
                row["target"] = targets[name]
            if group == "inputs" and name in spec.loads:
                row["load"] = spec.loads[name]
        if items:
            tables[group.capitalize()] = _variables(items, in_force)
    return tables


def _plant(spec: ModelSpec) -> dict[str, Cell]:
    plant = spec.plant
    rows: dict[str, Cell] = {"dt": f"{plant.dt!r} {plant.time_unit}"}
    rows |= {f"d{name}/dt": text for name, text in (plant.ode or {}).items()}
    rows |= {f"next {name}": text for name, text in (plant.next or {}).items()}
    rows |= {f"{name}(s)": text for name, text in (plant.transfer or {}).items()}
    rows |= {f"{name} from": text for name, text in plant.algebraic.items()}
    for name, matrix in (("A", plant.A), ("B", plant.B)):
        rows |= {name: "; ".join(map(", ".join, matrix))} if matrix else {}
    if plant.python:
        rows["Python model"] = plant.python.rpartition("/")[2]
    return rows


def _about(ends: tuple[float, float]) -> str:
    return " to ".join(dict.fromkeys(f"{end + 0:.4g}" for end in ends))


def _lag(pole: complex) -> str:
    """A real pole by its time constant, and a complex pair by its period and damping."""
    if abs(pole.imag) > _NEARLY_REAL * abs(pole):
        return f"period {2 * np.pi / pole.imag:.4g} with damping {-pole.real / abs(pole) + 0:.3g}"
    return f"{1 / abs(pole):.4g}" + " (unstable)" * bool(pole.real > 0)


def _channels(channels: list[ChannelSummary], unit: str) -> Table:
    rows: list[list[Cell]] = []
    for channel in channels:
        order, poles = channel.integrators, sorted(channel.poles, key=abs)
        per = f" per {unit}" * bool(order) + f"^{order}" * (order > 1)
        lags = [_lag(pole) for pole in poles if pole.imag >= -_NEARLY_REAL * abs(pole)]
        cells = [_about(channel.gain) + per, ", ".join(["integrator"] * order + lags) or "none"]
        rows.append(
            [channel.output, channel.source or "nothing", *cells, _about(channel.dead_time)]
        )
    return Table(
        ["output", "from", "gain", f"time constants ({unit})", f"dead time ({unit})"], rows
    )


def _names(spec: ModelSpec) -> dict[str, str]:
    return spec.plant.definitions | {
        name: ", ".join(f"{entry:.9g}" for entry in np.atleast_1d(value))
        for name, value in spec.plant.constants.items()
    }


def _settings(problem: Problem, spec: DesignSpec) -> dict[str, Cell]:
    model, alpha, verify = problem.model, problem.terminal.alpha, spec.verify
    plant, mpc = model.spec.plant, model.spec.mpc
    rows: dict[str, Cell] = {"horizon": counted(mpc.horizon, "step")}
    if model.spec.offset_free:
        rows["offset free"] = "yes"
    if model.continuous:
        rows["integrator"] = f"{plant.integrator}, {counted(plant.substeps, 'substep')}"
    rows["terminal set"] = "none" if alpha is None else f"V <= alpha = {alpha:.6g}"
    for key in ("stage_cost", "terminal_cost", "Q", "R"):
        if value := getattr(mpc, key):
            rows[key.replace("_", " ")] = str(value)
    for number, constraint in enumerate(model.spec.constraints, 1):
        rows[f"constraint {number}"] = f"{constraint.expr}, margin {constraint.margin:g}"
    for name, scenario in model.spec.scenarios.items():
        given = (f"{part} = {value}" for part, value in (scenario.start | scenario.values).items())
        rows[f"scenario {name}"] = ", ".join([counted(scenario.steps, "step"), *given])
    gap = Allowance(**allowed_gap(problem, verify, spec.export.precision).model_dump())
    asked = verify.model_dump(exclude={"cost_gap"}, exclude_none=True)
    design = spec.design.model_dump(include={"recipe", "kernel"})
    design |= {"precision": spec.export.precision, "seed": spec.seed}
    return rows | {
        "design": ", ".join(f"{key} {value}" for key, value in design.items()),
        "verify": ", ".join(f"{key} {value}" for key, value in asked.items()),
        "cost gap": allowance_in_words(gap),
    }


def _matrix(values: Array, scaled: Array, rows: list[str], columns: list[str]) -> Table:
    shown = np.where(np.abs(scaled) < _ROUND_OFF * np.abs(scaled).max(), 0, values) + 0.0
    cells = [[f"{value:.6g}" for value in row] for row in shown]
    return Table(["", *columns], [[name, *row] for name, row in zip(rows, cells, strict=True)])


def _matrices(problem: Problem) -> dict[str, Table]:
    """K and P with the parameters in mid-range, unless the file names no states, or too many."""
    model, terminal, at = problem.model, problem.terminal, problem.model.moving
    names, scale, tables = [model.arguments[i] for i in at], terminal.z_scale[at], {}
    if not model.spec.states or len(at) > _MOST_COLUMNS:
        return {}
    if terminal.K is not None:
        gain = terminal.K[0][:, at]
        scaled = gain * scale / terminal.u_scale[:, None]
        tables["Gain K of the local law"] = _matrix(gain, scaled, model.inputs, names)
    if terminal.P is not None:
        cost = terminal.P[0][np.ix_(at, at)]
        scaled = cost * np.outer(scale, scale)
        tables["Weight P of the terminal cost V"] = _matrix(cost, scaled, names, names)
    return tables


def problem_tables(problem: Problem, spec: DesignSpec, units: dict[str, str]) -> dict[str, Table]:
    """Tables by their titles."""
    model = problem.model
    tables = {"Plant": _pairs(_plant(model.spec))}
    if channels := channels_of(model):
        tables["Channels"] = _channels(channels, model.spec.plant.time_unit)
    if names := _names(model.spec):
        tables["Definitions and constants"] = _pairs(names)
    tables |= _variable_tables(problem, units)
    settings = _settings(problem, spec)
    if model.spec.states:
        settings["law's argument"] = ", ".join(model.arguments)
    if len(model.parameters):
        settings["parameters"] = "in mid-range, where a target, K or P is given as a number"
    return tables | {"MPC and design": _pairs(settings)} | _matrices(problem)


def problem_in_words(problem: Problem, spec: DesignSpec, units: dict[str, str]) -> str:
    lines = [f"Problem {spec.name}"]
    for title, table in problem_tables(problem, spec, units).items():
        lines += [f"{title}:", *(f"  {line}" for line in table.lines())]
    return "\n".join(lines)


def notices(checked: Checked) -> list[str]:
    """What a user should know before a run."""
    prior = prior_notice(checked.problem, checked.spec.design)
    return checked.file.notices + ([prior] if prior else [])
