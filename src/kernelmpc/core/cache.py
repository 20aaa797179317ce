"""The user's cache: compiled code, and results that `check` and a run would both compute."""

import fcntl
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from platformdirs import user_cache_path

from kernelmpc.core.errors import KernelMpcError
from kernelmpc.core.files import replacing, sha256

T = TypeVar("T")


@cache
def cache_folder() -> Path:
    folder = Path(os.environ.get("KERNELMPC_CACHE") or user_cache_path("kernelmpc")).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return folder
    except OSError:
        # Cluster nodes often have a read-only home.
        folder = Path(".snakemake", "compiled").absolute()
        folder.mkdir(parents=True, exist_ok=True)
        return folder


def _path(key: object, suffix: str) -> Path:
    return cache_folder() / f"{sha256(repr(key))[:40]}{suffix}"


def cached_file(key: object, suffix: str, make: Callable[[Path], None]) -> Path:
    """The file of a key. If it is not there yet, `make` writes it to the path that it is given."""
    path = _path(key, suffix)
    if not path.exists():
        with path.with_suffix(".lock").open("w") as lock:
            # Others who want the same file wait. Where locks fail, they make it as well.
            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
            try:
                if not path.exists():
                    make(path)
            finally:
                Path(lock.name).unlink(missing_ok=True)
    return path


def remembered(key: object, compute: Callable[[], T]) -> T:
    """What `compute` returns, pickled for the next process. A cache that fails costs only time.

    Args:
        key: its `repr` must hold all that the result depends on, the library's source included.
        compute: is called only if nothing is stored under the key.
    """
    path = _path(key, ".pickle")
    with suppress(OSError, EOFError, pickle.UnpicklingError):
        return pickle.loads(path.read_bytes())
    found = compute()
    with suppress(KernelMpcError), replacing(path) as temporary:
        temporary.write_bytes(pickle.dumps(found))
    return found
