"""What a run says while it works."""

import io
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise

from tqdm import tqdm

# Runs in one batch: enough to spread Python's overhead, and few enough to stay in the cache.
CHUNK = 1024
# The longest silence, in seconds. A terminal has a line that redraws itself instead.
SILENCE = 8.0
# The title of a task that is named only while there is no other.
WAITING = "waiting for jobs"
_CLEAR_LINE = "\r\x1b[K"


class _Heartbeat:
    """Says what is being worked on, whenever nothing else has been said for a while."""

    def __init__(self) -> None:
        self.tasks: list[tuple[str, float]] = []
        self.last_said = time.monotonic()
        self.drawn = False
        self.thread = threading.Thread(target=self._beat, daemon=True)
        self.starting = threading.Lock()

    def erase(self) -> None:
        if self.drawn:
            self.drawn = False
            print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)

    def _beat(self) -> None:
        with suppress(OSError, ValueError):
            while True:
                time.sleep(SILENCE / 16)
                if tasks := list(self.tasks):
                    self._show(tasks)

    def _show(self, tasks: list[tuple[str, float]]) -> None:
        now = time.monotonic()
        tasks = [task for task in tasks if task[0] != WAITING] or tasks
        shown = [f"{title}, {duration(now - start)}" for title, start in tasks[:3]]
        line = f"Working: {'; '.join(shown)}"
        if sys.stderr.isatty():
            self.drawn = True
            line = line[: shutil.get_terminal_size().columns - 1]
            print(f"{_CLEAR_LINE}{line}\r", end="", file=sys.stderr, flush=True)
        elif now - self.last_said >= SILENCE:
            say(line)


_heartbeat = _Heartbeat()


def say(text: str) -> None:
    _heartbeat.erase()
    _heartbeat.last_said = time.monotonic()
    print(f"{text}\n", end="", file=sys.stderr, flush=True)


@contextmanager
def working(title: str) -> Iterator[None]:
    """Within this, the process is never silent for much longer than `SILENCE`."""
    task = title, time.monotonic()
    with _heartbeat.starting:
        if _heartbeat.thread.ident is None:
            _heartbeat.thread.start()
    _heartbeat.tasks.append(task)
    try:
        yield
    finally:
        _heartbeat.tasks.remove(task)
        _heartbeat.erase()


def duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


class _Lines(io.TextIOBase):
    def write(self, text: str) -> int:
        if line := text.replace("\x1b[A", "").strip():
            say(line)
        return len(text)


def _blocks(samples: range) -> list[range]:
    cuts = range((samples.start // CHUNK + 1) * CHUNK, samples.stop, CHUNK)
    return [range(a, b) for a, b in pairwise([samples.start, *cuts, samples.stop])]


def chunks(samples: range, label: str) -> Iterator[range]:
    """Samples cut at multiples of CHUNK, with progress once the work has taken a while.

    No samples make one empty chunk, so that the caller still gets results of the right shape.
    """
    live = sys.stderr.isatty()
    # A log gets a line now and then, in place of a bar that redraws itself.
    options = {"delay": 2} if live else {"delay": 6, "mininterval": 6, "file": _Lines()}
    with tqdm(total=len(samples), desc=label, unit=" runs", leave=False, **options) as bar:
        for chunk in _blocks(samples):
            yield chunk
            bar.update(len(chunk))
