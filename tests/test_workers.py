"""A worker hands back what it has, is ended at its deadline, and never outlives its parent."""

import logging
import os
import re
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest

from polyopf import workers
from polyopf.deadline import Deadline
from polyopf.errors import InputError


@pytest.fixture(params=["fork", "spawn"])
def method(request, monkeypatch):
    monkeypatch.setenv("POLYOPF_WORKERS", request.param)
    if request.param == "fork" and not workers.can_fork():
        pytest.skip("workers are not forked on this system")


@pytest.fixture
def spawned(monkeypatch):
    monkeypatch.setenv("POLYOPF_WORKERS", "spawn")


def forever(*_):
    threading.Event().wait()


def finished(work, deadline=None, grace=workers.GRACE):
    received = []
    worker = workers.Worker(work, received.append, deadline or Deadline(), grace)
    while not worker.done:
        workers.attend([worker])
    assert not psutil.pid_exists(worker._child.pid)
    return worker, received


def test_messages_logs_and_the_result_come_back(caplog, method):
    def work(send):
        logging.getLogger("polyopf").info("%d%% done", 50)
        send(bytes(10**6))
        return os.getpid()

    with caplog.at_level(logging.INFO, "polyopf"):
        worker, received = finished(work)
    assert (received, caplog.messages, worker.failure) == ([bytes(10**6)], ["50% done"], "")
    assert worker.result != os.getpid()


def test_an_error_is_raised_in_the_parent(method):
    def work():
        raise InputError("line 3")

    with pytest.raises(InputError, match="line 3"):
        workers.isolated(work, Deadline())


def test_a_call_that_never_ends_is_ended(method):
    deadline = Deadline()
    worker = workers.Worker(
        lambda send: forever(send(1)), lambda _: deadline.interrupt.set(), deadline, grace=0
    )
    while not worker.done:
        workers.attend([worker])
    assert (worker.result, worker.failure) == (None, "it ran past its time")
    assert workers.isolated(forever, Deadline().within(0), grace=0) is None


def test_an_interrupt_reaches_the_child(method):
    deadline = Deadline()

    def work(send):
        send("started")
        while not deadline.expired:
            pass
        return deadline.reason

    worker = workers.Worker(work, lambda _: deadline.interrupt.set(), deadline, grace=600)
    while not worker.done:
        workers.attend([worker])
    assert worker.result == "interrupted by Ctrl-C"


@pytest.mark.parametrize(
    ("end", "words"),
    [
        (lambda: os.kill(os.getpid(), 9), "memory|code 9"),
        (lambda: os._exit(7), "code 7"),
        (lambda: forever(workers.watchdog(0.01)), "stalled"),
    ],
)
def test_a_child_that_dies_leaves_what_it_sent(end, words, method):
    worker, received = finished(lambda send: (send(1), end()))
    assert (received, worker.result) == ([1], None)
    assert re.search(words, worker.failure)


def test_a_child_dies_with_a_parent_that_is_killed(method):
    """A spawned one does so without Linux's help."""
    script = """
import sys, threading
from polyopf import workers, deadline
def work():
    if not workers.can_fork() and sys.platform == "linux":
        import ctypes
        ctypes.CDLL(None).prctl(1, 0)
    print("started", file=sys.stderr, flush=True)
    threading.Event().wait()
workers.isolated(work, deadline.Deadline())
"""
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as parent:
        assert parent.stderr.readline().strip() == b"started"
        parent.kill()
        # The pipe closes only when the child, which holds it too, has gone.
        assert parent.communicate(timeout=60)[1] == b""


@pytest.mark.parametrize("platform", ["darwin", "win32"])
def test_nothing_is_forked_on_macos_or_windows(monkeypatch, platform):
    monkeypatch.setattr(sys, "platform", platform)
    assert not workers.can_fork()


def test_a_pool_uses_one_process_for_job_after_job(spawned):
    def noisy():
        os.write(1, b"a solver's banner")
        return os.getpid(), np.geterr()["over"]

    with workers.pool(), np.errstate(over="ignore"):
        pid, overflow = workers.isolated(noisy, Deadline())
        assert (workers.isolated(os.getpid, Deadline()), overflow) == (pid, "ignore")
        psutil.Process(pid).kill()
        other = workers.isolated(os.getpid, Deadline())
    assert other not in (None, pid, os.getpid())
    assert not psutil.pid_exists(other)


class Unloadable:
    def __reduce__(self):
        return int, ("no number",)


@pytest.mark.parametrize("held", [threading.Lock(), Unloadable()], ids=["pickled", "loaded"])
def test_work_that_cannot_be_sent_is_done_here_with_a_warning(spawned, caplog, held):
    assert workers.isolated(lambda: (held, os.getpid()), Deadline()) == (held, os.getpid())
    assert "may pass the time limit" in caplog.text


def test_a_program_that_is_not_python_is_not_started_again(spawned, monkeypatch, caplog):
    monkeypatch.setattr(sys, "executable", "planning_tool.exe")
    assert workers.isolated(os.getpid, Deadline()) == os.getpid()
    assert "planning_tool.exe" in caplog.text
