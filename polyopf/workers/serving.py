"""What a worker does with its work, however it was started.

It posts pairs to its parent: `begun`; then any of `log`, `message` and `alive`; and at last
`result` or `error`.
"""

import ctypes
import logging
import pickle
import sys
import traceback
from collections.abc import Callable
from typing import Any

Send = Callable[[Any], None]

KILL = 9
"""SIGKILL, which has no name on Windows. There, `os.kill` with it ends a process as surely."""

_PR_SET_PDEATHSIG = 1

_post: Send | None = None


def serve(load: Callable[[], Callable[[Send], Any]], post: Send) -> None:
    """Do the work that `load` returns, and post all that comes of it."""
    global _post
    _post = post
    log = logging.getLogger("polyopf")
    log.handlers = [_Forward(post)]
    log.propagate = False
    try:
        work = load()
        post(("begun", None))
        post(("result", work(lambda content: post(("message", content)))))
    except Exception as error:
        post(("error", _picklable(error)))


def watchdog(seconds: float) -> None:
    """In a worker: have the process ended unless this is called again in time. 0 turns that off."""
    if _post is not None:
        _post(("alive", seconds))


def end_with_parent() -> None:
    """Have Linux kill this process when its parent dies, even in the middle of a native call."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, KILL)


def _picklable(error: Exception) -> Exception:
    """The error with its traceback as a note; a plain one if it would not survive the pipe."""
    trace = "".join(traceback.format_exception(error))
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(f"In a worker process:\n{trace}")
    return copy


class _Forward(logging.Handler):
    """A log handler that posts each record to the parent."""

    def __init__(self, post: Send) -> None:
        super().__init__()
        self._post = post

    def emit(self, record: logging.LogRecord) -> None:
        record.msg = record.getMessage()
        record.args = None
        self._post(("log", record))
