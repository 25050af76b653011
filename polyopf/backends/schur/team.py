"""Threads for one solve. None outlives it, so the process can be forked afterwards."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise
from typing import Any, Self

import numpy as np

GRAIN = 1e6
"""Processor cycles of the least work that is worth handing to another thread."""

Span = tuple[int, int]


class Team:
    """A pool of threads, which exist only inside a `with` statement."""

    def __init__(self, threads: int) -> None:
        self.threads = max(threads, 1)
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        self._pool = ThreadPoolExecutor(self.threads - 1) if self.threads > 1 else None
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown()
        self._pool = None

    def map(self, function: Callable[[int, int], Any], spans: Sequence[Span]) -> list:
        """The function's value on each span, in any order. The calling thread works too."""
        if self._pool is None or len(spans) < 2:
            return [function(*span) for span in spans]
        waiting = iter(spans)

        def work() -> list:
            return [function(*span) for span in waiting]

        others = [self._pool.submit(work) for _ in range(min(self.threads, len(spans)) - 1)]
        try:
            values = work()
        finally:
            started = [other for other in others if not other.cancel()]
            wait(started)
        return values + [value for other in started for value in other.result()]

    def share(self, cycles: np.ndarray, first: int = 0) -> list[Span]:
        """Cut items that cost these cycles, numbered from `first`, into a span for each thread."""
        return cut(cycles, max(cycles.sum() / self.threads, GRAIN), first)


def cut(cycles: np.ndarray, most: float, first: int = 0) -> list[Span]:
    """Cut items that cost these cycles into spans of about equal cost, `most` or less each."""
    if not len(cycles):
        return []
    totals = np.cumsum(cycles)
    count = max(round(totals[-1] / most), 1)
    ends = np.searchsorted(totals - cycles / 2, np.arange(1, count) * totals[-1] / count)
    return list(pairwise(sorted({first, *(first + ends).tolist(), first + len(cycles)})))
