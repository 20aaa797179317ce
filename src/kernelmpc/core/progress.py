"""What a command says while it works: messages, and one display of the work under way."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

# The longest silence in a log file, in seconds. A terminal has a display that redraws itself.
SILENCE = 8.0
_last_said = time.monotonic()
_changing_tasks = threading.Lock()
# Set in a process whose work another process shows.
hidden = threading.Event()


def say(text: str) -> None:
    """Tell the user something, on standard error and above the display."""
    global _last_said
    _last_said = time.monotonic()
    print(f"{text}\n", end="", file=sys.stderr, flush=True)


@cache
def _display() -> "Progress":
    from rich import progress
    from rich.console import Console

    display = progress.Progress(
        progress.SpinnerColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=Console(stderr=True, force_jupyter=False, soft_wrap=True),
        transient=True,
        redirect_stdout=False,
    )
    threading.Thread(target=_break_silences, args=(display,), daemon=True).start()
    return display


def _break_silences(display: "Progress") -> None:
    began = time.monotonic()
    with suppress(OSError, ValueError):
        while True:
            time.sleep(SILENCE / 16)
            tasks = [f"{t.description}, {duration(t.elapsed or 0)}" for t in display.tasks]
            silent = time.monotonic() - max(_last_said, began) >= SILENCE
            if tasks and silent and not display.live.is_started:
                say(f"Working: {'; '.join(tasks)}")


@contextmanager
def working(title: str) -> Iterator[Callable[[str], None]]:
    """Show `title` while the block runs. The block is given a function that changes the title."""
    if hidden.is_set():
        yield lambda _: None
        return
    with _changing_tasks:
        display = _display()
        task = display.add_task(title, total=None)
        if sys.stderr.isatty() and not display.live.is_started:
            display.start()
            # A command that is killed could not show it again.
            display.console.show_cursor()
    try:
        yield lambda title: display.update(task, description=title)
    finally:
        with _changing_tasks:
            display.remove_task(task)
            if display.live.is_started and not display.tasks:
                display.stop()


def duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
