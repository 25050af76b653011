"""A forked worker. It starts in milliseconds with all of its parent's data, and does one job."""

import os
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from polyopf.deadline import Deadline
from polyopf.workers.serving import KILL, Send, end_with_parent, serve


class Child:
    """The parent's handle on a forked process that runs `work`."""

    def __init__(self, work: Callable[[Send], Any], deadline: Deadline) -> None:
        from multiprocessing import Pipe

        self.pipe, writer = Pipe(duplex=False)
        parent = os.getpid()
        with warnings.catch_warnings():
            # Python warns of any other thread. The child uses no lock that one could hold.
            warnings.simplefilter("ignore", DeprecationWarning)
            self.pid = os.fork()
        if not self.pid:
            try:
                self.pipe.close()
                end_with_parent()
                signal.set_wakeup_fd(-1)
                with deadline.catching_interrupts():
                    if os.getppid() == parent:
                        serve(lambda: work, writer.send)
            finally:
                os._exit(0)  # never into the parent's code or its exit handlers
        writer.close()

    def poll(self) -> bool:
        """Whether there is something to `read`."""
        return self.pipe.poll()

    def read(self) -> tuple[str, Any]:
        """The next pair that the process posted, or `ended` if it is gone."""
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            return "ended", None

    def interrupt(self) -> None:
        """Ask the process to stop its work and hand over what it has."""
        os.kill(self.pid, signal.SIGINT)

    def kill(self) -> int:
        """End the process if it still runs, and return its exit code."""
        self.pipe.close()
        with suppress(ProcessLookupError, ChildProcessError):  # the host program reaps children
            os.kill(self.pid, KILL)
            return os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return 0

    release = kill


def wait(children: list[Child], seconds: float) -> None:
    """Return when one of them has something to `read`, or after these seconds."""
    from multiprocessing import connection

    connection.wait([child.pipe for child in children], seconds)
