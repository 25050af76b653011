"""Run a function in a child process, which can be ended whatever native call it is in.

The child is forked, so it starts in milliseconds with all of its parent's data, and only what it
sends back is copied. Where there is no `fork`, callers run the function themselves.
"""

import ctypes
import logging
import os
import pickle
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from multiprocessing.connection import wait as readable
from typing import Any, NoReturn, TypeVar

from polyopf.deadline import Deadline

CAN_FORK = hasattr(os, "fork")

SHORT = 0.25
"""Seconds. Longer work goes to a worker, whose start then costs little beside it."""

GRACE = 0.75
"""Seconds after its deadline in which a worker may still hand over what it has."""

_POLL = 0.05  # seconds between looks at the deadline
_PR_SET_PDEATHSIG = 1
_Result = TypeVar("_Result")
Send = Callable[[Any], None]

log = logging.getLogger("polyopf")
_in_worker = False


class Worker:
    """Runs `work(send)`. What that sends goes to `receive`, and what it logs to this log.

    Once `done`, there is a `result`, or else a `failure` that says how the process ended. An
    exception in the child is raised here. Past the deadline and the `grace`, the child is killed.
    """

    def __init__(
        self, work: Callable[[Send], Any], receive: Send, deadline: Deadline, grace: float = GRACE
    ) -> None:
        self._receive, self._deadline, self._grace = receive, deadline, grace
        self._overdue = float("inf")
        self.done, self.result, self.failure = False, None, ""
        self._pipe, writer = Pipe(duplex=False)
        parent = os.getpid()
        with warnings.catch_warnings():
            # Python warns of any other thread. The child uses no lock that one could hold.
            warnings.simplefilter("ignore", DeprecationWarning)
            self._pid = os.fork()
        if not self._pid:
            self._pipe.close()
            _serve(work, writer, deadline, parent)
        writer.close()

    def fileno(self) -> int:
        return self._pipe.fileno()

    def end(self) -> int:
        """Kill the child if it still runs, and return its exit code."""
        if self.done:
            return 0
        self.done = True
        self._pipe.close()
        with suppress(ProcessLookupError, ChildProcessError):  # the host program reaps children
            os.kill(self._pid, signal.SIGKILL)
            return os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
        return 0

    def _attend(self) -> None:
        """Take what has arrived, and hold the child to its deadline."""
        while not self.done and self._pipe.poll():
            self._read()
        if self.done or not self._deadline.expired:
            return
        if self._overdue == float("inf"):
            self._overdue = time.monotonic() + self._grace
            os.kill(self._pid, signal.SIGINT if self._deadline.interrupt.is_set() else 0)
        if time.monotonic() >= self._overdue:
            self.end()
            self.failure = "it ran past its time"

    def _read(self) -> None:
        try:
            kind, content = self._pipe.recv()
        except (EOFError, OSError):
            code = self.end()
            causes = {
                -signal.SIGALRM: "it stalled",
                -signal.SIGKILL: "it may have run out of memory",
            }
            self.failure = causes.get(code, f"its process ended with code {code}")
            return
        if kind == "log":
            log.handle(content)
        elif kind == "message":
            self._receive(content)
        else:
            self.end()
            if kind == "error":
                raise content
            self.result = content


def attend(workers: Iterable[Worker], wait: bool = True) -> None:
    """Wait a moment for any of them to say something, and deal with all that they have said."""
    running = [worker for worker in workers if not worker.done]
    readable(running, _POLL * wait)  # type: ignore[arg-type]
    for worker in running:
        worker._attend()


def isolated(
    function: Callable[[], _Result], deadline: Deadline, grace: float = GRACE
) -> _Result | None:
    """The function's value; None if it had to be ended, or its process died."""
    if not CAN_FORK:
        return function()
    worker = Worker(lambda _: function(), lambda _: None, deadline, grace)
    try:
        while not worker.done:
            attend([worker])
    finally:
        worker.end()
    return worker.result


def watchdog(seconds: float) -> None:
    """In a worker: end the process unless this is called again in time. Zero turns that off."""
    if _in_worker:
        signal.setitimer(signal.ITIMER_REAL, seconds)


def _serve(
    work: Callable[[Send], Any], pipe: Connection, deadline: Deadline, parent: int
) -> NoReturn:
    """The child's whole life. It never returns into its parent's code or exit handlers."""
    global _in_worker
    try:
        _in_worker = True
        _end_with(parent)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.set_wakeup_fd(-1)
        log.handlers, log.propagate = [_Forward(pipe)], False
        with deadline.catching_interrupts():
            try:
                pipe.send(("result", work(lambda content: pipe.send(("message", content)))))
            except Exception as error:
                pipe.send(("error", _portable(error)))
    finally:
        os._exit(0)


def _end_with(parent: int) -> None:
    """Have Linux kill this process when its parent dies. Elsewhere, its next message fails."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(0)


def _portable(error: Exception) -> Exception:
    """The error with its traceback as a note; a plain one if it would not survive the pipe."""
    trace = "".join(traceback.format_exception(error))
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(f"In a worker process:\n{trace}")
    return copy


class _Forward(logging.Handler):
    def __init__(self, pipe: Connection) -> None:
        super().__init__()
        self._pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        record.msg, record.args = record.getMessage(), None
        self._pipe.send(("log", record))
