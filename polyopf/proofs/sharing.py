"""Share independent pieces of a certificate's work among processes, and tell how far it is."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import compress, zip_longest
from typing import TypeVar

import numpy as np

from polyopf import workers
from polyopf.deadline import Deadline

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# A worker is started for at least this much work. A spawned process must first import polyopf.
_MIN_SECONDS_FORKED = 0.25
_MIN_SECONDS_SPAWNED = 4.0
_PROBING_SECONDS = 0.25
_SECONDS_BETWEEN_LINES = 3.0

log = logging.getLogger("polyopf")


class Progress:
    """Logs what the writing of a certificate is at, every few seconds: a quick one says nothing."""

    def __init__(self, silent: bool = False) -> None:
        self._last = math.inf if silent else time.monotonic()

    def tell(self, text: str, *values: object) -> None:
        if (now := time.monotonic()) >= self._last + _SECONDS_BETWEEN_LINES:
            self._last = now
            log.info("writing the certificate: " + text, *values)


def is_worth_a_process(seconds: float) -> bool:
    """Whether work of about that length outweighs starting a worker for it."""
    return seconds >= (_MIN_SECONDS_FORKED if workers.can_fork() else _MIN_SECONDS_SPAWNED)


@contextmanager
def in_background(
    works: Sequence[Callable[[], _Result]], is_wanted: bool = True
) -> Iterator[Iterator[_Result]]:
    """Start a process for each function, and give an iterator that waits for their results.

    Unless that `is_wanted`, or if a process dies, the iterator calls the function itself.
    """

    def results() -> Iterator[_Result]:
        while not all(worker.done for worker in running):
            workers.attend(running)
        for work, worker in zip_longest(works, running):
            yield work() if worker is None or worker.failure else worker.result

    with ExitStack() as stack:
        running = []
        for work in works if is_wanted and workers.ENABLED else ():
            running.append(workers.Worker(partial(_call, work), lambda _: None, Deadline()))
            stack.callback(running[-1].end)
        yield results()


def _call(work: Callable[[], _Result], _: workers.Send | None) -> _Result:
    return work()


def shared_map(
    work: Callable[[_Item], _Result],
    items: Sequence[_Item],
    threads: int,
    tell: Callable[[int, int], None],
    sizes: Sequence[int] | None = None,
) -> list[_Result]:
    """The results for all items, from up to `threads` processes. `tell` gets how many of how many.

    Each process takes a run of neighbours, with an equal share of the `sizes`. The first items are
    done here, to learn the pace, and so are those of a process that dies.
    """
    results: dict[int, _Result] = {}

    def receive(message: tuple[int, _Result]) -> None:
        results[message[0]] = message[1]
        tell(len(results), len(items))

    began = time.monotonic()
    for k, item in enumerate(items):
        receive((k, work(item)))
        if time.monotonic() > began + _PROBING_SECONDS:
            break
    done, weights = np.split(np.array(sizes or [1] * len(items), float), [len(results)])
    left = list(enumerate(items))[len(results) :]
    seconds = (time.monotonic() - began) * weights.sum() / max(done.sum(), 1)
    count = threads if workers.ENABLED else 1
    while count > 1 and not is_worth_a_process(seconds / count):
        count -= 1
    owners = ((np.cumsum(weights) - weights / 2) / weights.sum() * count).astype(int)
    with ExitStack() as stack:
        running = []
        for owner in np.unique(owners) if len(set(owners)) > 1 else ():
            own = list(compress(left, owners == owner))
            running.append(workers.Worker(partial(_serve, work, own), receive, Deadline()))
            stack.callback(running[-1].end)
        while not all(worker.done for worker in running):
            workers.attend(running)
    _serve(work, [(k, item) for k, item in left if k not in results], receive)
    return [results[k] for k in range(len(items))]


def _serve(
    work: Callable[[_Item], object], items: list[tuple[int, _Item]], send: workers.Send | None
) -> None:
    """Send each item's number and result. Without a worker, they are left to the caller."""
    for k, item in items if send else ():
        send((k, work(item)))  # type: ignore[misc]
