"""When to stop: a time limit, Ctrl-C, or another signal that asks for it."""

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


def signal_name(number: int) -> str:
    """What a message calls a signal, such as "Ctrl-C" or "SIGTERM"."""
    return "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name


@dataclass(frozen=True)
class Deadline:
    """Long work polls `expired`, and returns the best that it has once that is true."""

    end: float = math.inf
    interrupt: threading.Event = field(default_factory=threading.Event)
    _signals: list[int] = field(default_factory=list, repr=False, compare=False)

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
            return f"interrupted by {signal_name(next(iter(self._signals), signal.SIGINT))}"
        return "the time limit was reached" if self.expired else None

    def check(self) -> None:
        if self.expired:
            raise Expired

    def within(self, seconds: float) -> Deadline:
        """A deadline for a part of the work: no later than this one, and interrupted with it."""
        return Deadline(min(self.end, time.monotonic() + seconds), self.interrupt, self._signals)

    def leaving(self, seconds: float, most: float = 0.25) -> Deadline:
        """A deadline that leaves these seconds, but at `most` this share, for what follows."""
        return self.within(max(self.remaining - seconds, (1 - most) * self.remaining))

    @contextmanager
    def catching_interrupts(self) -> Iterator[Deadline]:
        """Let Ctrl-C expire the deadline, where it would raise in the middle of a solver.

        An outer deadline that catches interrupts expires too, when this one is left.
        """
        if threading.current_thread() is not threading.main_thread():
            yield self
            return
        previous = signal.signal(signal.SIGINT, self._interrupted)
        try:
            yield self
        finally:
            signal.signal(signal.SIGINT, signal.SIG_DFL if previous is None else previous)
            if self._signals and isinstance(outer := getattr(previous, "__self__", None), Deadline):
                outer._interrupted(self._signals[0], None)

    def _interrupted(self, number: int, _: object) -> None:
        self._signals.append(number)
        # A handler can run inside another, which holds the event's lock.
        if len(self._signals) == 1:
            self.interrupt.set()
