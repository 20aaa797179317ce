"""Kernel approximations of model predictive controllers.

The names below are the public API. Importing the package and loading a controller need numpy alone.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kernelmpc.core.controller import Controller
from kernelmpc.core.controller_file import load
from kernelmpc.core.errors import KernelMpcError
from kernelmpc.run.command import SNAKEFILE

if TYPE_CHECKING:
    from kernelmpc.run.do_mpc import from_do_mpc
    from kernelmpc.run.runner import run

__version__ = "0.1.0"
__all__ = ["SNAKEFILE", "Controller", "KernelMpcError", "__version__", "from_do_mpc", "load", "run"]
# These need the whole library, and so are imported when they are first used.
_LAZY = {"run": "runner", "from_do_mpc": "do_mpc"}
# Importing the package `run` has bound its name here, where users expect the function.
del globals()["run"]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'kernelmpc' has no attribute '{name}'")
    return getattr(import_module(f"kernelmpc.run.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
