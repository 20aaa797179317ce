"""Terminal ingredients kept beside the compiled code, so that `run` does not repeat `check`."""

import json
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from kernelmpc.core import compiler
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.files import read_json, sha256
from kernelmpc.core.instructions import record
from kernelmpc.model.equations import column
from kernelmpc.model.model import Model
from kernelmpc.model.problem import Terminal
from kernelmpc.model.schema import ModelSpec
from kernelmpc.mpc.terminal_stored import read_terminal, write_terminal

_LIBRARY = Path(__file__).parent.parent
_PACKAGES = ("core", "model", "mpc")
_IGNORED = ("unit", "time_unit", "python")


def _path(model: Model, starts: str) -> Path:
    """Named by all that the ingredients depend on. A Python model shows only in its equations."""
    spec = json.loads(
        json.dumps(model.spec.model_dump(include=set(ModelSpec.model_fields)), default=str),
        parse_int=float,
        object_hook=lambda keys: {
            k: "" if k in _IGNORED and isinstance(v, str) else v for k, v in keys.items()
        },
    )
    equations = record([model.z, model.u, model.w], column(value for _, value in model.stated()))
    tools = [compiler.available(), *map(version, ("casadi", "numpy", "scipy"))]
    files = sorted(f for name in _PACKAGES for f in (_LIBRARY / name).glob("*.*"))
    text = repr([spec, starts, model.continuous, equations, tools]).encode()
    return (
        compiler.cache_folder() / f"{sha256(text + b''.join(f.read_bytes() for f in files))}.json"
    )


def remembered(
    compute: Callable[[Model, str, list[str]], Terminal], model: Model, starts: str
) -> tuple[Terminal, list[str]]:
    """What `compute` returns, and its notices. A cache that fails only costs the time."""
    path, notices = _path(model, starts), list[str]()
    with suppress(ValueError, KeyError):
        return read_terminal(path, model), read_json(path)["notices"]
    terminal = compute(model, starts, notices)
    with suppress(KernelMpcError):
        write_terminal(path, model, terminal, notices)
    return terminal, notices
