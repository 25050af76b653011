"""Run a function in a child process, which can be ended whatever native call it is in.

The child is forked where that is safe. Windows has no `fork`, and on macOS a forked child may crash
in the system's libraries, so there it is spawned: a new interpreter, which is sent the function.
"""

import logging
import math
import os
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from polyopf.deadline import Deadline
from polyopf.workers import forking, spawning
from polyopf.workers.serving import KILL, Send, watchdog
from polyopf.workers.spawning import pool

__all__ = ["ENABLED", "GRACE", "SHORT", "Send", "Worker", "attend", "isolated", "pool", "watchdog"]

ENABLED = True
"""If false, callers do all work in their own process, where a debugger or a test can watch it."""

SHORT = 0.25
"""Seconds. Longer work goes to a worker, whose start then costs little beside it."""

GRACE = 0.75
"""Seconds after its deadline in which a worker may still hand over what it has."""

_POLL_SECONDS = 0.05  # between looks at the deadline
_MAX_STARTS = 3  # of spawned processes that end before they have begun the work
_Result = TypeVar("_Result")

log = logging.getLogger("polyopf")


def can_fork() -> bool:
    """Whether workers are forked. Setting POLYOPF_WORKERS to `spawn` turns that off anywhere."""
    safe = hasattr(os, "fork") and sys.platform not in ("darwin", "win32")
    return safe and os.environ.get(spawning.SETTING) != "spawn"


class Worker:
    """Runs `work(send)`. What that sends goes to `receive`, and what it logs to this log.

    Once `done`, there is a `result`, or else a `failure` that says how the process ended. An
    exception in the child is raised here. Past the deadline and the `grace`, the child is killed.
    If no process can be given the work, `work(None)` runs in this one, with a warning.
    """

    def __init__(
        self,
        work: Callable[[Any], Any],
        receive: Send,
        deadline: Deadline,
        grace: float = GRACE,
    ) -> None:
        self.done = False
        self.result: Any = None
        self.failure = ""
        self._work = work
        self._receive = receive
        self._deadline = deadline
        self._grace = grace
        self._overdue_at = math.inf
        self._stalled_at = math.inf
        self._starts = 0
        self._has_begun = False
        self._start()

    def end(self) -> int:
        """Kill the child if it still runs, and return its exit code."""
        if self.done:
            return 0
        self.done = True
        return self._child.kill()

    def _start(self) -> None:
        """Give the work to a child process or, if there can be none, do it here."""
        self._starts += 1
        try:
            self._child: forking.Child | spawning.Child = (
                forking.Child(self._work, self._deadline)
                if can_fork()
                else spawning.assign(self._work, self._deadline)
            )
        except OSError as error:
            self._work_here(str(error))

    def _work_here(self, cause: str) -> None:
        """Do the work in this process, with a warning that gives the cause."""
        log.warning("a step runs without a worker, and may pass the time limit: %s", cause)
        self.done = True
        self.result = self._work(None)

    def _attend(self) -> None:
        """Take what has arrived, and hold the child to its deadline and its watchdog."""
        while not self.done and self._child.poll():
            self._read()
        if self.done:
            return
        now = time.monotonic()
        if self._deadline.expired and self._overdue_at == math.inf:
            # A child that is still starting has nothing to hand over.
            self._overdue_at = now + self._grace * (self._has_begun or can_fork())
            if self._deadline.interrupt.is_set():
                self._child.interrupt()
        if now >= min(self._overdue_at, self._stalled_at):
            self.end()
            self.failure = "it ran past its time" if now >= self._overdue_at else "it stalled"

    def _read(self) -> None:
        """Handle one message of the child. `serving` lists their kinds."""
        kind, content = self._child.read()
        if kind == "begun":
            self._has_begun = True
        elif kind == "log":
            log.handle(content)
        elif kind == "message":
            self._receive(content)
        elif kind == "alive":
            self._stalled_at = time.monotonic() + (content or math.inf)
        elif kind == "ended":
            self._note_death(self._child.kill())
        else:
            self.done = True
            self._child.release()
            if kind == "result":
                self.result = content
            elif self._has_begun:
                raise content
            else:
                self._work_here(f"it could not be loaded: {content}")

    def _note_death(self, code: int) -> None:
        """Record that a child died at work, or start another if it died before it began."""
        cause = f"its process ended with code {code}"
        if self._has_begun:
            self.done = True
            self.failure = "it may have run out of memory" if code == -KILL else cause
        elif self._starts < _MAX_STARTS:
            self._start()
        else:
            self._work_here(cause)


def attend(workers: Iterable[Worker], wait: bool = True) -> None:
    """Wait a moment for any of them to say something, and deal with all that they have said."""
    running = [worker for worker in workers if not worker.done]
    if running and wait:
        children: list = [worker._child for worker in running]
        (forking if can_fork() else spawning).wait(children, _POLL_SECONDS)
    for worker in running:
        worker._attend()


def isolated(
    function: Callable[[], _Result], deadline: Deadline, grace: float = GRACE
) -> _Result | None:
    """The function's value; None if it had to be ended, or its process died."""
    if not ENABLED:
        return function()
    worker = Worker(lambda _: function(), lambda _: None, deadline, grace)
    try:
        while not worker.done:
            attend([worker])
    finally:
        worker.end()
    return worker.result
