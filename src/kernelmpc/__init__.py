"""Kernel approximations of model predictive controllers.

The names below are the public API. Importing them needs numpy alone.
"""

from kernelmpc.controller import Controller
from kernelmpc.errors import KernelMpcError
from kernelmpc.store.controllers import load

__version__ = "0.1.0"
__all__ = ["Controller", "KernelMpcError", "__version__", "load"]
