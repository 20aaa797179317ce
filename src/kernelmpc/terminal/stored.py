"""terminal.json: the target, K, P and α as a file."""

from pathlib import Path
from typing import Any

import numpy as np

from kernelmpc.base.files import check_version, read_json, write_json
from kernelmpc.controller.schedule import Schedule
from kernelmpc.mpc.problem import Terminal
from kernelmpc.plant.model import Model

TERMINAL_VERSION = 1
_SCHEDULED = ("origin", "offset", "K", "P")


def write_terminal(path: Path, model: Model, terminal: Terminal) -> None:
    scheduled = {name: getattr(terminal, name) for name in _SCHEDULED}
    middle = {name: None if value is None else value[0] for name, value in scheduled.items()}
    document = {
        "format_version": TERMINAL_VERSION,
        "arguments": model.arguments,
        "inputs": model.inputs,
        "K": middle["K"],
        "P": middle["P"],
        "alpha": terminal.alpha,
        "target": {"state": middle["origin"], "input": middle["offset"]},
        **{name: getattr(terminal, name) for name in ("at_rest", "no_lqr", "z_scale", "u_scale")},
        **{name: getattr(terminal, name) for name in ("determined", "nearest", "touched")},
        "swerves": terminal.multistart,
        "schedule": {"powers": terminal.schedule.powers, **scheduled},
    }
    write_json(path, document)


def read_terminal(path: Path, model: Model) -> Terminal:
    document = read_json(path)
    check_version(path, document, TERMINAL_VERSION)
    schedule = document["schedule"]
    arrays: dict[str, Any] = {
        name: schedule[name] and np.array(schedule[name], float) for name in _SCHEDULED
    }
    arrays |= {name: np.array(document[name]) for name in ("z_scale", "u_scale")}
    arrays["multistart"] = np.array(document.get("swerves", []), float)
    arrays |= {name: document[name] for name in ("alpha", "at_rest", "no_lqr")}
    arrays["determined"] = np.array(document.get("determined", []), bool)
    return Terminal(Schedule(model.parameter_ranges, np.array(schedule["powers"], int)), **arrays)
