"""One run at a time for each results folder, by a lock that ends with its process.

Snakemake's own lock is a file that a killed run leaves behind, and that must then be removed by
hand before the same command can resume.
"""

import fcntl
from pathlib import Path

from kernelmpc.base.errors import KernelMpcError


class RunLock:
    """Held from now until the process ends. Its file is empty once a run has come to its end.

    Attributes:
        interrupted: whether the run before this one was stopped or killed.
    """

    def __init__(self, path: Path, results: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("ab", buffering=0)
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._file.close()
            raise KernelMpcError(
                f"another run is writing to {results}/. Wait for it to end, or stop it."
            ) from None
        except OSError:
            # Some network file systems have no locks.
            pass
        self.interrupted = path.stat().st_size > 0
        self._file.write(b"running\n")

    def finish(self) -> None:
        self._file.truncate(0)
