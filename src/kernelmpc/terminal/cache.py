"""Terminal ingredients kept beside the compiled code, since every start of a run asks for them."""

import json
import zipfile
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from kernelmpc.base.errors import KernelMpcError
from kernelmpc.base.files import replacing, sha256
from kernelmpc.controller.schedule import Schedule
from kernelmpc.mpc.problem import Terminal
from kernelmpc.native import compiler
from kernelmpc.native.instructions import dense_function, emit
from kernelmpc.plant.model import Model
from kernelmpc.spec.schema import ModelSpec

_LIBRARY = Path(__file__).parent.parent
_PACKAGES = ("controller", "native", "spec", "plant", "mpc", "solver", "terminal")


def _path(model: Model) -> Path:
    """Named by all that the ingredients depend on. A Python model shows only in its equations."""
    spec = model.spec.model_dump(include=set(ModelSpec.model_fields))
    for group in ("states", "inputs", "parameters", "disturbances", "uncertain", "sensors"):
        spec[group] = {name: item | {"unit": ""} for name, item in spec[group].items()}
    spec["plant"] |= {"time_unit": "", "python": None}
    values = [value for _, value in model.stated()]
    equations = emit(dense_function("model", [model.z, model.u, model.w], values))
    tools = [compiler.available(), *map(version, ("casadi", "numpy", "scipy"))]
    files = sorted(f for name in _PACKAGES for f in (_LIBRARY / name).glob("*.*"))
    text = json.dumps([spec, model.continuous, equations, tools], default=str).encode()
    return compiler.cache_folder() / f"{sha256(text + b''.join(f.read_bytes() for f in files))}.npz"


def _load(path: Path, model: Model) -> tuple[Terminal, list[str]]:
    with np.load(path) as stored:
        fields: dict[str, Any] = dict(stored)
    fields |= json.loads(str(fields.pop("plain")))
    schedule, notices = (
        Schedule(model.parameter_ranges, fields.pop("powers")),
        fields.pop("notices"),
    )
    return Terminal(schedule, **fields), notices


def _save(path: Path, terminal: Terminal, notices: list[str]) -> None:
    fields = vars(terminal) | {"powers": terminal.schedule.powers, "notices": notices}
    del fields["schedule"]
    fields.pop("target", None)
    arrays: dict[str, Any] = {n: v for n, v in fields.items() if isinstance(v, np.ndarray)}
    plain = json.dumps({name: value for name, value in fields.items() if name not in arrays})
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, plain=plain, **arrays)


def remembered(
    compute: Callable[[Model, list[str]], Terminal], model: Model
) -> tuple[Terminal, list[str]]:
    """What `compute` returns, and its notices. A cache that fails only costs the time."""
    path, notices = _path(model), list[str]()
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return _load(path, model)
    terminal = compute(model, notices)
    with suppress(KernelMpcError):
        _save(path, terminal, notices)
    return terminal, notices
