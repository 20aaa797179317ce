"""Batches of samples on several threads, with results that do not depend on their number."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")


def blocks(count: int, size: int) -> list[range]:
    """range(count), cut into pieces. A count of 0 gives one empty piece."""
    return [range(first, min(first + size, count)) for first in range(0, max(count, 1), size)]


def in_order(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """`map` on threads. It works only a little ahead, so a caller may stop early."""

    def quietly(item: Item) -> Result:
        # Runs that diverge are expected, and are judged by their NaNs.
        with np.errstate(all="ignore"):
            return work(item)

    pending = deque[Future[Result]]()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            pending.append(pool.submit(quietly, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
