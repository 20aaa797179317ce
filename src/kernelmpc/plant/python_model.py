"""`plant.python`: dynamics that the user's own CasADi code builds. This runs that code."""

import contextlib
import runpy
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import casadi as ca

from kernelmpc.base.errors import ProblemError, suggest
from kernelmpc.native.instructions import unsupported

KEY = ("plant", "python")


def locate(reference: str) -> tuple[Path, str]:
    """The file and the function that `file.py:function` names."""
    file, _, function = reference.rpartition(":")
    if not file.endswith(".py") or not function.isidentifier():
        raise ProblemError(KEY, "expected file.py:function")
    if not Path(file).is_file():
        raise ProblemError(KEY, f"there is no file {file}")
    return Path(file), function


def _call(file: Path, function: str, symbols: Mapping[str, Any]) -> Any:
    # The model may import modules and read data that lie beside it.
    sys.path.insert(0, str(file.parent))
    # Cached bytecode is dated by the second, and would hide a quick edit to such a module.
    caching, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        with contextlib.chdir(file.parent), contextlib.redirect_stdout(sys.stderr):
            names = runpy.run_path(str(file))
            if not callable(names.get(function)):
                others = [n for n, v in names.items() if callable(v) and not n.startswith("_")]
                cause = f"{file.name} has no function '{function}'. {suggest(function, others)}"
                raise ProblemError(KEY, cause)
            return names[function](dict(symbols))
    except ProblemError:
        raise
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(file)]
        place = f"{file.name}, line {frames[-1].lineno}" if frames else file.name
        raise ProblemError(KEY, f"{place} raised {type(error).__name__}: {error}") from None
    finally:
        sys.path.remove(str(file.parent))
        sys.dont_write_bytecode = caching


def equations(reference: str, states: list[str], symbols: Mapping[str, Any]) -> tuple[str, Any]:
    """Call the user's function with every named symbol and constant.

    Returns:
        `ode` or `next`, and the SX vector of right-hand sides in the order of the states.
    """
    result = _call(*locate(reference), symbols)
    if not isinstance(result, Mapping) or list(result) not in (["ode"], ["next"]):
        raise ProblemError(KEY, "the function must return {'ode': ...} or {'next': ...}")
    ((kind, rows),) = result.items()
    if isinstance(rows, Mapping):
        if set(rows) != set(states):
            cause = f"it gives equations for {list(rows)}, but the states are {states}"
            raise ProblemError(KEY, cause)
        rows = [rows[name] for name in states]
    try:
        vector = ca.densify(
            ca.vec(ca.SX(ca.vcat(rows) if isinstance(rows, list | tuple) else rows))
        )
    except (NotImplementedError, TypeError, RuntimeError):
        raise ProblemError(KEY, "build the equations from the SX symbols that are passed") from None
    if vector.numel() != len(states):
        raise ProblemError(KEY, f"it gives {vector.numel()} equations for {len(states)} states")
    known = [s for s in symbols.values() if isinstance(s, ca.SX) and s.is_symbolic()]
    for symbol in ca.symvar(vector):
        if not any(ca.is_equal(symbol, other) for other in known):
            raise ProblemError(KEY, f"the equations hold a symbol of their own, '{symbol}'")
    if foreign := unsupported(ca.Function("model", ca.symvar(vector), [vector])):
        raise ProblemError(KEY, f"these CasADi operations are not supported: {', '.join(foreign)}")
    return kind, vector
