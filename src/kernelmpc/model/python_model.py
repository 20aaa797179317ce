"""`plant.python`: dynamics that the user's own CasADi code builds. This runs that code."""

import contextlib
import runpy
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import casadi as ca

from kernelmpc.core.errors import ProblemError, suggest
from kernelmpc.core.instructions import unsupported
from kernelmpc.model.expressions import DELAY
from kernelmpc.model.interpolants import without_interpolants

KEY = ("plant", "python")


def locate(reference: str) -> tuple[Path, str]:
    """The file and the function that `file.py:function` names."""
    file, _, function = reference.rpartition(":")
    if not file.endswith(".py") or not function.isidentifier():
        raise ProblemError(KEY, "expected file.py:function")
    if not Path(file).is_file():
        raise ProblemError(KEY, f"there is no file {file}")
    return Path(file), function


class _Symbols(dict[str, object]):
    """What the user's function is given: the file's names, and on request `delay`."""

    def __init__(self, symbols: Mapping[str, Any]) -> None:
        super().__init__(symbols)
        self._delay = self.pop(DELAY)

    def __missing__(self, name: str) -> object:
        if name == "delay":
            return self._delay
        raise LookupError(f"the problem file has no '{name}'. {suggest(str(name), self)}")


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
            return names[function](_Symbols(symbols))
    except ProblemError:
        raise
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(file)]
        place = f"{file.name}, line {frames[-1].lineno}" if frames else file.name
        raise ProblemError(KEY, f"{place} raised {type(error).__name__}: {error}") from None
    finally:
        sys.path.remove(str(file.parent))
        sys.dont_write_bytecode = caching


def _call_directly(function: Callable[..., Any], symbols: Mapping[str, Any]) -> Any:
    """A function that the caller of `kernelmpc.run` holds. Its traceback stays attached."""
    try:
        return function(_Symbols(symbols))
    except Exception as error:
        raise ProblemError(KEY, f"the function raised {type(error).__name__}: {error}") from error


def _vector(rows: Any, known: list[ca.SX]) -> ca.SX:
    """What the user's code gave as a column, in known symbols and operations."""
    try:
        vector = ca.densify(
            ca.vec(ca.SX(ca.vcat(rows) if isinstance(rows, list | tuple) else rows))
        )
    except (NotImplementedError, TypeError, RuntimeError):
        raise ProblemError(KEY, "build the equations from the SX symbols that are passed") from None
    for symbol in ca.symvar(vector):
        if not any(ca.is_equal(symbol, other) for other in known):
            raise ProblemError(KEY, f"the equations hold a symbol of their own, '{symbol}'")
    try:
        vector = without_interpolants(vector)
    except ValueError as error:
        raise ProblemError(KEY, str(error)) from None
    if foreign := unsupported(ca.Function("model", ca.symvar(vector), [vector])):
        cause = f"these CasADi operations are not supported: {', '.join(foreign)}"
        if "call" in foreign:
            cause += ". Put equations that need solving under plant.algebraic"
        raise ProblemError(KEY, cause)
    return vector


def _outputs(given: Any, symbols: Mapping[str, Any], known: list[ca.SX]) -> dict[str, ca.SX]:
    if not isinstance(given, Mapping):
        raise ProblemError(KEY, "'outputs' must map names to expressions")
    outputs = {str(name): _vector(value, known) for name, value in given.items()}
    for name, value in outputs.items():
        if name in symbols:
            raise ProblemError(KEY, f"the output '{name}' has a name that the problem file uses")
        if value.numel() != 1:
            raise ProblemError(KEY, f"the output '{name}' has {value.numel()} entries, not one")
    return outputs


def equations(
    reference: str | Callable[..., Any],
    states: list[str],
    symbols: Mapping[str, Any],
) -> tuple[str, ca.SX, dict[str, ca.SX]]:
    """Call the user's function with every named symbol and constant.

    Returns:
        `ode` or `next`, the SX vector of right-hand sides in the order of the states, and the
        named outputs.
    """
    if isinstance(reference, str):
        result = _call(*locate(reference), symbols)
    else:
        result = _call_directly(reference, symbols)
    kinds = [key for key in result if key != "outputs"] if isinstance(result, Mapping) else []
    if kinds not in (["ode"], ["next"]):
        cause = "the function must return {'ode': ...} or {'next': ...}, and may add 'outputs'"
        raise ProblemError(KEY, cause)
    rows = result[kinds[0]]
    if isinstance(rows, Mapping):
        if set(rows) != set(states):
            cause = f"it gives equations for {list(rows)}, but the states are {states}"
            raise ProblemError(KEY, cause)
        rows = [rows[name] for name in states]
    known = [s for s in symbols.values() if isinstance(s, ca.SX) and s.is_symbolic()]
    known += symbols[DELAY].symbols()
    vector = _vector(rows, known)
    if vector.numel() != len(states):
        raise ProblemError(KEY, f"it gives {vector.numel()} equations for {len(states)} states")
    return kinds[0], vector, _outputs(result.get("outputs", {}), symbols, known)
