"""What a command says while it works: messages, and one display of the work under way."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import RenderableType
    from rich.live import Live

# The longest silence in a log file, in seconds. A terminal has a display that redraws itself.
SILENCE = 8.0
_TASKS_SHOWN = 4


@dataclass(eq=False)
class Task:
    """A piece of work under way. `done`, from 0 to 1, gives it a bar."""

    title: str
    done: float | None = None
    started: float = field(default_factory=time.monotonic)

    @property
    def elapsed(self) -> str:
        return duration(time.monotonic() - self.started)


class _Display:
    """Shows the open tasks: live on a terminal, and in a log after each long silence."""

    def __init__(self) -> None:
        self._tasks: list[Task] = []
        self._lock = threading.RLock()
        self._live: Live | None = None
        self._heartbeat: threading.Thread | None = None
        self._last_said = time.monotonic()
        self.listener: Callable[[list[str]], None] | None = None

    def say(self, text: str) -> None:
        with self._lock:
            self._last_said = time.monotonic()
            if self._live:
                self._live.console.out(text, highlight=False)
            else:
                print(f"{text}\n", end="", file=sys.stderr, flush=True)

    def add(self, task: Task) -> None:
        with self._lock:
            self._tasks.append(task)
            self._update()

    def remove(self, task: Task) -> None:
        with self._lock:
            self._tasks.remove(task)
            self._update()

    def _update(self) -> None:
        if self.listener:
            self.listener([task.title for task in self._tasks])
        elif self._live and not self._tasks:
            self._live.stop()
            self._live = None
        elif self._tasks and not self._live and sys.stderr.isatty():
            self._start_live()
        elif not self._live and not self._heartbeat:
            self._heartbeat = threading.Thread(target=self._beat, daemon=True)
            self._heartbeat.start()

    def _start_live(self) -> None:
        from rich.console import Console
        from rich.live import Live

        self._live = Live(
            console=Console(stderr=True),
            get_renderable=self._rows,
            transient=True,
            redirect_stdout=False,
        )
        self._live.start()
        # A command that is killed could not show it again.
        self._live.console.show_cursor()

    def _rows(self) -> "RenderableType":
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        rows = Table.grid(padding=(0, 1))
        for task in self._tasks[:_TASKS_SHOWN]:
            bar = "" if task.done is None else ProgressBar(1, task.done, width=12)
            title = Text(task.title, no_wrap=True, overflow="ellipsis")
            rows.add_row(bar, Text(task.elapsed, "dim", justify="right"), title)
        return rows

    def _beat(self) -> None:
        with suppress(OSError, ValueError):
            while True:
                time.sleep(SILENCE / 16)
                tasks = self._tasks[:_TASKS_SHOWN]
                if tasks and not self._live and time.monotonic() - self._last_said >= SILENCE:
                    self.say("Working: " + "; ".join(f"{t.title}, {t.elapsed}" for t in tasks))


_display = _Display()


def say(text: str) -> None:
    """Tell the user something, on standard error and above the display."""
    _display.say(text)


@contextmanager
def working(title: str) -> Iterator[Task]:
    """Show `title` while the block runs. The block may change the task that it is given."""
    task = Task(title)
    _display.add(task)
    try:
        yield task
    finally:
        _display.remove(task)


def forward_tasks(listener: Callable[[list[str]], None]) -> None:
    """Show nothing in this process, and give `listener` the open titles whenever they change."""
    _display.listener = listener


def duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
