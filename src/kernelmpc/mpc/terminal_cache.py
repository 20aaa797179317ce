"""The key under which terminal ingredients are cached, so that `run` does not repeat `check`."""

import json
from importlib.metadata import version
from pathlib import Path

from kernelmpc.core import compiler
from kernelmpc.core.files import sha256
from kernelmpc.core.instructions import record
from kernelmpc.model.equations import column
from kernelmpc.model.model import Model
from kernelmpc.model.schema import ModelSpec

_LIBRARY = Path(__file__).parent.parent
_PACKAGES = ("core", "model", "mpc")
_IGNORED = ("unit", "time_unit", "python")


def cache_key(model: Model, starts: str) -> tuple[object, ...]:
    """All that the ingredients depend on. A Python model shows only in its equations."""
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
    source = sha256(b"".join(file.read_bytes() for file in files))
    return "terminal", spec, starts, model.continuous, equations, tools, source
