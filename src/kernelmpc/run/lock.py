"""One run at a time for each results folder, by a lock that ends with its process.

Snakemake's own lock is a file that a killed run leaves behind, and that must then be removed by
hand before the same command can resume.
"""

import fcntl
import os
from pathlib import Path

from kernelmpc.core.errors import KernelMpcError


class RunLock:
    """Held from now until the process ends. Its file is empty once a run has come to its end.

    Attributes:
        interrupted: whether the run before this one was stopped or killed.
    """

    def __init__(self, path: Path, results: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._file)
            raise KernelMpcError(
                f"another run is writing to {results}/. Wait for it to end, or stop it."
            ) from None
        except OSError:
            # Some network file systems have no locks.
            pass
        self.interrupted = path.stat().st_size > 0
        os.write(self._file, b"running\n")

    def finish(self) -> None:
        os.ftruncate(self._file, 0)
