"""terminal.json: the target, K, P and α as a file."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from kernelmpc.core.files import check_version, read_json, write_json
from kernelmpc.core.schedule import Schedule
from kernelmpc.core.tape import Tape
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Terminal

# Version 1 has no target beyond its polynomials, and does not say where the target comes from.
TERMINAL_VERSION = 2
_SCHEDULED = ("origin", "offset", "K", "P", "slope")
_PLAIN = ("alpha", "at_rest", "no_lqr", "error", "nearest", "sources")


def write_terminal(
    path: Path, model: Model, terminal: Terminal, notices: Sequence[str] = ()
) -> None:
    """K, P and the target stand first as they are in mid-range, for people to read."""
    scheduled = {name: getattr(terminal, name) for name in _SCHEDULED}
    middle = {name: None if value is None else value[0] for name, value in scheduled.items()}
    document = {
        "format_version": TERMINAL_VERSION,
        "arguments": model.arguments,
        "inputs": model.inputs,
        "K": middle["K"],
        "P": middle["P"],
        "target": {"state": middle["origin"], "input": middle["offset"]},
        **{
            n: getattr(terminal, n)
            for n in (*_PLAIN, "z_scale", "u_scale", "determined", "touched")
        },
        "swerves": terminal.multistart,
        "schedule": {"powers": terminal.schedule.powers, **scheduled},
        "deviation": terminal.deviation and asdict(terminal.deviation),
        "notices": notices,
    }
    write_json(path, document)


def read_terminal(path: Path, model: Model) -> Terminal:
    """The ingredients that `write_terminal` stored for this model."""
    document = read_json(path)
    check_version(path, document, TERMINAL_VERSION)
    schedule, deviation = document["schedule"], document.get("deviation")
    fields: dict[str, Any] = {name: document[name] for name in _PLAIN if name in document}
    fields |= {n: schedule.get(n) and np.array(schedule[n], float) for n in _SCHEDULED}
    fields |= {name: np.array(document[name], float) for name in ("z_scale", "u_scale")}
    return Terminal(
        Schedule(model.parameter_ranges, np.array(schedule["powers"], int)),
        multistart=np.array(document.get("swerves", []), float),
        deviation=deviation and Tape(**deviation),
        determined=np.array(document.get("determined", []), bool),
        touched=tuple(document.get("touched", ())),
        **fields,
    )
