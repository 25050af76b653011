"""A spawned worker: a new interpreter, which is sent each job as a pickle and is used again.

It never imports the user's script, so that needs no `__main__` guard and may be a notebook. Pipes
are read and written by threads, since Windows cannot wait on several of them.
"""

from __future__ import annotations

import faulthandler
import gc
import io
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any, NoReturn

import cloudpickle
import numpy as np

from polyopf.deadline import Deadline
from polyopf.workers.serving import KILL, Send, end_with_parent, serve

SETTING = "POLYOPF_WORKERS"

# If its parent has died during a native call, a worker ends itself this long after its deadline.
_ORPHAN_SECONDS = 30.0
# A job is a pickle, which is never empty. An empty message asks the worker to stop its job.
_INTERRUPT = b""
_BLAS_SETTINGS = "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"

_idle: ContextVar[list[Child] | None] = ContextVar("idle workers", default=None)
_has_news = threading.Event()
_interrupted = threading.Event()  # in a worker: the `interrupt` of each deadline that it is sent


@contextmanager
def pool() -> Iterator[None]:
    """Within this, a worker waits for another job after its first. At the end, all are ended."""
    if _idle.get() is not None:
        yield
        return
    idle: list[Child] = []
    token = _idle.set(idle)
    try:
        yield
    finally:
        _idle.reset(token)
        for child in idle:
            child.kill()


def assign(work: Callable[[Send], Any], deadline: Deadline) -> Child:
    """Give work to an idle process or to a new one. Raises `OSError` if that cannot be done."""
    idle = _idle.get()
    child = idle.pop() if idle else Child()
    level = logging.getLogger("polyopf").getEffectiveLevel()
    try:
        child.send(_pickled((work, deadline, level, np.geterr())))
    except BaseException as error:
        child.release()
        if isinstance(error, Exception):
            raise OSError(f"it could not be pickled: {error}") from error
        raise
    return child


def wait(children: list[Child], seconds: float) -> None:
    """Return when one of them has something to `read`, or after these seconds."""
    _has_news.clear()
    if not any(child.poll() for child in children):
        _has_news.wait(seconds)


class Child:
    """The parent's handle on a spawned process."""

    def __init__(self) -> None:
        # In a frozen or an embedding program, the executable would start that program again.
        if not Path(sys.executable or "").name.lower().startswith(("python", "pypy")):
            raise OSError(f"{sys.executable} is not a Python interpreter")
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import main; main()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL if sys.__stderr__ is None else None,
            env=_environment(),
            # Ctrl-C at a terminal is for the parent alone, which passes it on.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        self.pid = self._process.pid
        self._inbox: SimpleQueue[bytes | None] = SimpleQueue()
        self._outbox: SimpleQueue[bytes | None] = SimpleQueue()
        self.send = self._outbox.put
        threading.Thread(target=self._receive_all, daemon=True).start()
        threading.Thread(target=self._send_all, daemon=True).start()

    def poll(self) -> bool:
        """Whether there is something to `read`."""
        return not self._inbox.empty()

    def read(self) -> tuple[str, Any]:
        """The next pair that the process posted, or `ended` if it is gone."""
        message = self._inbox.get()
        return ("ended", None) if message is None else pickle.loads(message)

    def interrupt(self) -> None:
        """Ask the process to stop its job and hand over what it has."""
        self.send(_INTERRUPT)

    def kill(self) -> int:
        """End the process if it still runs, and return its exit code."""
        if self._process.poll() is None:
            with suppress(OSError):  # it has just ended
                os.kill(self.pid, KILL)
        self.send(None)
        return self._process.wait()

    def release(self) -> None:
        """Keep the process for another job, if there is a pool."""
        if (idle := _idle.get()) is None:
            self.kill()
        else:
            idle.append(self)

    def _receive_all(self) -> None:
        assert self._process.stdout is not None
        for message in _messages(self._process.stdout):
            self._inbox.put(message)
            _has_news.set()
        self._inbox.put(None)
        _has_news.set()

    def _send_all(self) -> None:
        assert self._process.stdin is not None
        with suppress(OSError), self._process.stdin as pipe:
            for message in iter(self._outbox.get, None):
                _write(pipe, message)


def main() -> NoReturn:
    """A spawned worker's whole life: it does jobs until its parent closes the pipe, or dies."""
    end_with_parent()
    # The pipes move off the standard streams. Solvers print to those, and on Windows a library
    # that looks at its standard input as it loads would wait for the thread that is reading it.
    incoming = os.fdopen(os.dup(0), "rb")
    outgoing = os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)
    jobs: SimpleQueue[bytes] = SimpleQueue()
    one_at_a_time = threading.Lock()

    def listen() -> None:
        for message in _messages(incoming):
            if message == _INTERRUPT:
                _interrupted.set()
            else:
                _interrupted.clear()
                jobs.put(message)
        os._exit(0)

    def post(content: Any) -> None:
        message = _pickled(content)
        try:
            with one_at_a_time:
                _write(outgoing, message)
        except OSError:
            os._exit(0)

    def load(job: bytes) -> Callable[[Send], Any]:
        work, deadline, level, floating_point_errors = pickle.loads(job)
        logging.getLogger("polyopf").setLevel(level)
        np.seterr(**floating_point_errors)
        if (seconds := deadline.remaining + _ORPHAN_SECONDS) < threading.TIMEOUT_MAX / 2:
            # This timer is a native thread, which does not wait for the interpreter.
            faulthandler.dump_traceback_later(seconds, file=nowhere, exit=True)
        return work

    threading.Thread(target=listen, daemon=True).start()
    with pool():
        while True:
            serve(partial(load, jobs.get()), post)
            faulthandler.cancel_dump_traceback_later()
            gc.collect()


def _environment() -> dict[str, str]:
    """For a worker that finds the modules that this process does, and has as many BLAS threads."""
    from threadpoolctl import threadpool_info

    path = os.pathsep.join(map(os.path.abspath, sys.path))
    counts = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
    threads = dict.fromkeys(_BLAS_SETTINGS, str(min(counts))) if counts else {}
    return {**os.environ, **threads, "PYTHONPATH": path, SETTING: "spawn"}


class _Pickler(cloudpickle.Pickler):
    """Pickles closures by value, and puts the worker's own event in place of a deadline's."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, threading.Event):
            return _interrupt_event, ()
        return super().reducer_override(value)


def _pickled(content: Any) -> bytes:
    with io.BytesIO() as file:
        _Pickler(file).dump(content)
        return file.getvalue()


def _interrupt_event() -> threading.Event:
    return _interrupted


def _write(pipe: IO[bytes], message: bytes) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _messages(pipe: IO[bytes]) -> Iterator[bytes]:
    """What `_write` has written at the other end, until that is closed or cut off."""
    with suppress(Exception), pipe:
        while True:
            yield pickle.load(pipe)
