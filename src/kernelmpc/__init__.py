"""Kernel approximations of model predictive controllers.

The names below are the public API. Importing them needs numpy alone.
"""

from kernelmpc.base.errors import KernelMpcError
from kernelmpc.controller.api import Controller
from kernelmpc.controller.file import load
from kernelmpc.workflow.command import SNAKEFILE

__version__ = "0.1.0"
__all__ = ["SNAKEFILE", "Controller", "KernelMpcError", "__version__", "load"]
