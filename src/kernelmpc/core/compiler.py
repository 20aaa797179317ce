"""Finding the C compiler, and compiling into a cache."""

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from kernelmpc.core.cache import cached_file
from kernelmpc.core.errors import KernelMpcError

_SECONDS = 1800
# The first that the compiler accepts. For a CPU with AVX-512, GCC 12.2 stores the constant
# {a, a, 0, 0} as {a, a, a, a}, unless its stores are kept to 128 bits.
_TUNINGS = ["-march=native", "-mstore-max=128"], ["-march=native"], ["-mcpu=native"], list[str]()


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, input="", capture_output=True, text=True, timeout=_SECONDS)


@cache
def _probe() -> tuple[list[str], list[str], str] | None:
    """The compiler, its flags for this CPU, and the macros that they predefine."""
    chosen = os.environ.get("CC")
    for command in [shlex.split(chosen)] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if not shutil.which(command[0]):
            continue
        for tuning in _TUNINGS:
            result = _run([*command, *tuning, "-dM", "-E", "-include", "math.h", "-x", "c", "-"])
            if result.returncode == 0 and "__GNUC__" in result.stdout:
                return command, tuning, "\n".join(sorted(result.stdout.splitlines()))
    return None


def available() -> bool:
    """Whether there is a GCC-compatible compiler: `$CC` if set, else cc, gcc or clang."""
    return _probe() is not None


def version() -> str | None:
    probe = _probe()
    return _run([*probe[0], "--version"]).stdout.partition("\n")[0] if probe else None


def _compile(command: list[str], files: dict[str, str], library: Path) -> None:
    with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
        folder = Path(scratch)
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
        sources = [str(folder / name) for name in files if name.endswith(".c")]
        result = _run([*command, *sources, "-o", str(folder / "out.so"), "-lm"])
        if result.returncode:
            raise KernelMpcError(
                f"{command[0]} failed. Set CC to a working compiler, or to 'none' to go "
                f"without one. It said:\n{result.stderr[-2000:]}"
            )
        (folder / "out.so").replace(library)


def _compiled(files: dict[str, str], flags: list[str], *, tuned: bool) -> Path:
    """The shared library of the .c files among `files` (name to text).

    The cache key covers the predefined macros, which name the compiler and the CPU's features.
    """
    probe = _probe()
    if probe is None:
        raise KernelMpcError("this step needs a C compiler, and there is none on the PATH")
    compiler, tuning, macros = probe
    command = [*compiler, *(tuning if tuned else []), *flags, "-shared", "-fPIC"]
    key = files, command, macros, platform.machine()
    return cached_file(key, ".so", lambda library: _compile(command, files, library))


def build(files: dict[str, str], flags: list[str]) -> ctypes.CDLL:
    """Compile for this CPU, and load the result. Calls into it release Python's global lock."""
    return ctypes.CDLL(str(_compiled(files, flags, tuned=True)))


def portable_library(files: dict[str, str], flags: list[str]) -> bytes:
    """Compile for any CPU of this kind."""
    return _compiled(files, flags, tuned=False).read_bytes()
