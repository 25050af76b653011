"""When to stop: a time limit, or Ctrl-C."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


class Expired(Exception):
    """Unwinds a long step. The backend that polls `Deadline.check` catches it."""


@dataclass(frozen=True)
class Deadline:
    """Long work polls `expired`, and returns the best that it has once that is true."""

    end: float = math.inf
    interrupt: threading.Event = field(default_factory=threading.Event)

    @property
    def remaining(self) -> float:
        """Seconds left, which may be infinite."""
        return max(self.end - time.monotonic(), 0.0)

    @property
    def expired(self) -> bool:
        return self.interrupt.is_set() or self.remaining == 0

    @property
    def reason(self) -> str | None:
        """Why it has expired, if it has."""
        if self.interrupt.is_set():
            return "interrupted by Ctrl-C"
        return "the time limit was reached" if self.expired else None

    def check(self) -> None:
        if self.expired:
            raise Expired

    def within(self, seconds: float) -> Deadline:
        """A deadline for a part of the work: no later than this one, and interrupted with it."""
        return Deadline(min(self.end, time.monotonic() + seconds), self.interrupt)

    @contextmanager
    def catching_interrupts(self) -> Iterator[Deadline]:
        """Let Ctrl-C expire the deadline, where it would raise in the middle of a solver."""
        if threading.current_thread() is not threading.main_thread():
            yield self
            return
        previous = signal.signal(signal.SIGINT, lambda *_: self.interrupt.set())
        try:
            yield self
        finally:
            signal.signal(signal.SIGINT, signal.SIG_DFL if previous is None else previous)
