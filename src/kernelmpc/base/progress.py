"""What a run says while it works."""

import io
import sys
from collections.abc import Iterator
from itertools import pairwise

from tqdm import tqdm

# Runs in one batch: enough to spread Python's overhead, and few enough to stay in the cache.
CHUNK = 1024


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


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
    options = {"delay": 2} if live else {"delay": 10, "mininterval": 10, "file": _Lines()}
    with tqdm(total=len(samples), desc=label, unit=" runs", leave=False, **options) as bar:
        for chunk in _blocks(samples):
            yield chunk
            bar.update(len(chunk))
