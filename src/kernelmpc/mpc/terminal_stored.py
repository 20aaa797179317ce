"""terminal.json: the target, K, P and α as a file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import BaseModel, Field, PlainSerializer, PlainValidator

from kernelmpc.core.arrays import Array
from kernelmpc.core.files import check_version, read_json, write_json
from kernelmpc.core.schedule import Schedule
from kernelmpc.core.tape import Tape
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Source, Terminal

# Version 1 has no target beyond its polynomials, and does not say where the target comes from.
# Version 2 has no `pull` and no `veers`.
TERMINAL_VERSION = 3

_LIST = PlainSerializer(np.ndarray.tolist)
_Numbers = Annotated[Array, PlainValidator(lambda values: np.array(values, float)), _LIST]
_Integers = Annotated[Array, PlainValidator(lambda values: np.array(values, int)), _LIST]
_Flags = Annotated[Array, PlainValidator(lambda values: np.array(values, bool)), _LIST]


class _Scheduled(BaseModel):
    powers: _Integers
    origin: _Numbers
    offset: _Numbers
    K: _Numbers | None
    P: _Numbers | None
    slope: _Numbers | None = None


class _Record(BaseModel, validate_by_name=True, serialize_by_alias=True):
    """The fields of `Terminal`, with defaults for those that earlier versions lack."""

    alpha: float | None
    at_rest: bool
    no_lqr: str
    error: float = 0
    nearest: bool = False
    sources: dict[str, Source] = {}
    z_scale: _Numbers
    u_scale: _Numbers
    determined: _Flags = np.zeros(0, bool)
    pull: _Numbers = np.zeros(0)
    touched: tuple[str, ...] = ()
    multistart: _Numbers = Field(np.zeros(0), alias="swerves")
    veers: bool = True
    schedule: _Scheduled
    deviation: Tape | None = None


def write_terminal(
    path: Path, model: Model, terminal: Terminal, notices: Sequence[str] = ()
) -> None:
    """K, P and the target stand first as they are in mid-range, for people to read."""
    fields = vars(terminal) | {"schedule": vars(terminal) | vars(terminal.schedule)}
    readable = {
        "format_version": TERMINAL_VERSION,
        "arguments": model.arguments,
        "inputs": model.inputs,
        "K": None if terminal.K is None else terminal.K[0],
        "P": None if terminal.P is None else terminal.P[0],
        "target": {"state": terminal.origin[0], "input": terminal.offset[0]},
    }
    write_json(path, readable | _Record.model_validate(fields).model_dump() | {"notices": notices})


def read_terminal(path: Path, model: Model) -> Terminal:
    """The ingredients that `write_terminal` stored for this model."""
    document = read_json(path)
    check_version(path, document, TERMINAL_VERSION)
    record = _Record.model_validate(document)
    fields = dict(record) | dict(record.schedule)
    fields["schedule"] = Schedule(model.parameter_ranges, fields.pop("powers"))
    return Terminal(**fields)
