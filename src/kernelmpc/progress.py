"""What a run says while it works."""

import sys
from collections.abc import Iterator

from tqdm import tqdm

# Runs in one batch: enough to spread Python's overhead, and few enough to stay in the cache.
CHUNK = 1024


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def chunks(samples: range, label: str) -> Iterator[range]:
    """Cut samples into batches, with a progress bar once the work has taken a few seconds."""
    # A log file gets a line now and then, in place of a bar that redraws itself.
    live = sys.stderr.isatty()
    options = {"mininterval": 0.5 if live else 15, "maxinterval": 60, "delay": 2 if live else 15}
    layout = None if live else "{desc}: {n_fmt} of {total_fmt} runs, {remaining} left\n"
    with tqdm(total=len(samples), desc=label, unit=" runs", leave=False, bar_format=layout, **options) as bar:
        for first in range(0, len(samples), CHUNK):
            yield (chunk := samples[first : first + CHUNK])
            bar.update(len(chunk))
