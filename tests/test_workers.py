"""A worker hands back what it has, is ended at its deadline, and never outlives its parent."""

import logging
import os
import signal
import subprocess
import sys
import threading

import psutil
import pytest

from polyopf import workers
from polyopf.deadline import Deadline
from polyopf.errors import InputError

pytestmark = pytest.mark.skipif(not workers.CAN_FORK, reason="this system cannot fork")


def forever(*_):
    threading.Event().wait()


def finished(work, deadline=None, grace=workers.GRACE):
    received = []
    worker = workers.Worker(work, received.append, deadline or Deadline(), grace)
    while not worker.done:
        workers.attend([worker])
    assert not psutil.pid_exists(worker._pid)
    return worker, received


def test_messages_logs_and_the_result_come_back(caplog):
    def work(send):
        logging.getLogger("polyopf").info("%d%% done", 50)
        send(bytes(10**6))
        return os.getpid()

    with caplog.at_level(logging.INFO, "polyopf"):
        worker, received = finished(work)
    assert (received, caplog.messages, worker.failure) == ([bytes(10**6)], ["50% done"], "")
    assert worker.result != os.getpid()


def test_an_error_is_raised_in_the_parent():
    def work():
        raise InputError("line 3")

    with pytest.raises(InputError, match="line 3"):
        workers.isolated(work, Deadline())


def test_a_call_that_never_ends_is_ended():
    assert workers.isolated(forever, Deadline().within(0), grace=0) is None


def test_an_interrupt_reaches_the_child():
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
        (lambda: os.kill(os.getpid(), signal.SIGKILL), "memory"),
        (lambda: os._exit(7), "code 7"),
        (lambda: forever(workers.watchdog(0.01)), "stalled"),
    ],
)
def test_a_child_that_dies_leaves_what_it_sent(end, words):
    worker, received = finished(lambda send: (send(1), end()))
    assert (received, worker.result) == ([1], None)
    assert words in worker.failure


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends a child with its parent")
def test_a_child_dies_with_a_parent_that_is_killed():
    script = (
        "import threading; from polyopf import workers, deadline;"
        "work = lambda: (print('started', flush=True), threading.Event().wait());"
        "workers.isolated(work, deadline.Deadline())"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline() == b"started\n"
        parent.kill()
        # The pipe closes only when the child, which holds it too, has gone.
        assert parent.communicate(timeout=60)[0] == b""
