"""Independent calls of one function, shared out over this machine's cores or a Dask cluster."""

from __future__ import annotations

import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeVar

from polyopf import workers
from polyopf.deadline import Deadline
from polyopf.errors import InputError, MissingExtraError
from polyopf.workers import cluster

if TYPE_CHECKING:
    from distributed import Client, Future

_POLL_SECONDS = 0.02  # between looks at a cluster's tasks and at the deadline
# A call may have workers of its own, which need their grace before it can hand over.
_GRACE_SECONDS = 3 * workers.GRACE
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

log = logging.getLogger("polyopf")


@dataclass(eq=False)
class Team:
    """The workers of the Dask cluster at the address `scheduler`, or else so many `cores`.

    If the cluster fails, the cores take over, with a warning.
    """

    cores: int
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.scheduler is None:
            return
        cluster.check_address(self.scheduler)
        if find_spec("dask") is None or find_spec("distributed") is None:
            raise MissingExtraError("a scheduler", "batch")
        with cluster.existing_cluster(self.scheduler):
            pass

    def map(
        self,
        function: Callable[[_Item, Deadline], _Result],
        items: Sequence[_Item],
        deadline: Deadline,
        shares_time: bool = False,
    ) -> dict[int, _Result]:
        """The function's value for each item, by its place. It lacks those that did not end.

        Each call gets the deadline or, if it `shares_time`, its equal share of the time left.
        """
        calls = _Calls(function, items, deadline, shares_time)
        if self.scheduler is not None and items:
            try:
                with cluster.existing_cluster(self.scheduler) as client:
                    calls.on_cluster(client)
            except (InputError, OSError, CancelledError) as error:
                log.warning("the cluster failed, and this machine goes on alone: %s", error)
                self.scheduler = None
        calls.on_cores(self.cores)
        return calls.results


class _Calls:
    """The calls of one `Team.map`, and their `results` so far."""

    def __init__(
        self, function: Callable, items: Sequence, deadline: Deadline, shares_time: bool
    ) -> None:
        self._function = function
        self._items = items
        self._deadline = deadline
        self._shares_time = shares_time
        self.results: dict[int, Any] = {}

    def _left(self) -> deque[int]:
        return deque(k for k in range(len(self._items)) if k not in self.results)

    def _seconds(self, waiting: int, width: int) -> float:
        """The time for the next of the calls that are `waiting`, if `width` run at once."""
        turns = -(-waiting // width) if self._shares_time else 1
        return self._deadline.remaining / turns

    def on_cores(self, cores: int) -> None:
        """Make the calls that are left, each in a process of its own if several run at once."""
        waiting = self._left()
        width = min(cores if workers.ENABLED else 1, len(waiting))
        running: dict[workers.Worker, int] = {}
        with workers.pool():
            try:
                while running or (waiting and not self._deadline.expired):
                    while waiting and len(running) < width and not self._deadline.expired:
                        own = self._deadline.within(self._seconds(len(waiting), width))
                        place = waiting.popleft()
                        if width == 1:
                            self.results[place] = self._function(self._items[place], own)
                            continue
                        work = partial(_in_worker, self._function, self._items[place], own)
                        running[workers.Worker(work, lambda _: None, own, _GRACE_SECONDS)] = place
                    workers.attend(running)
                    for worker in [each for each in running if each.done]:
                        place = running.pop(worker)
                        if not worker.failure:
                            self.results[place] = worker.result
            finally:
                for worker in running:
                    worker.end()

    def on_cluster(self, client: Client) -> None:
        """Keep one call on each worker. One is sent only when it can start, with its seconds."""
        waiting = self._left()
        running: dict[Future, int] = {}
        overdue = None
        try:
            while running or (waiting and not self._deadline.expired):
                if not (width := len(client.nthreads())):
                    raise ConnectionError("it has no workers")
                while waiting and len(running) < width and not self._deadline.expired:
                    seconds = self._seconds(len(waiting), width)
                    place = waiting.popleft()
                    call = _Call(self._function, self._items[place], seconds, cluster.VERSION)
                    running[client.submit(call, pure=False)] = place
                time.sleep(_POLL_SECONDS)
                for future in [each for each in running if each.done()]:
                    self.results[running.pop(future)] = _result(future)
                if self._deadline.expired:
                    overdue = overdue or Deadline(time.monotonic() + _GRACE_SECONDS)
                    if overdue.expired or self._deadline.interrupt.is_set():
                        return
        finally:
            if running and client.status == "running":
                with suppress(OSError):
                    client.cancel(list(running))


def _in_worker(function: Callable, item: Any, deadline: Deadline, _: workers.Send | None) -> Any:
    return function(item, deadline)


@dataclass(frozen=True, eq=False)
class _Call:
    """A task for a cluster. It has `seconds` and no deadline, since machines' clocks differ."""

    function: Callable
    item: Any
    seconds: float
    version: str

    def __call__(self) -> Any:
        if self.version != cluster.VERSION:
            raise InputError(f"a worker has polyopf {cluster.VERSION}, not {self.version}")
        deadline = Deadline(time.monotonic() + self.seconds)
        with cluster.alone_on_one_thread():
            return self.function(self.item, deadline)


def _result(future: Future) -> Any:
    """A task's value. Any failure is the cluster's: one of the function's own recurs at home."""
    try:
        return future.result()
    except Exception as error:
        raise ConnectionError(f"{type(error).__name__}: {error}") from error
