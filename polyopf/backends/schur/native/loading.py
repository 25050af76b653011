"""Get the kernels: from the cache, or else from a process that compiles them meanwhile."""

import logging
import os
import subprocess
import sys
import tempfile
import time
from typing import IO

from polyopf.backends.schur.native import cache
from polyopf.backends.schur.native.linking import Kernels
from polyopf.deadline import Deadline
from polyopf.errors import PolyopfError

COMPILE_SECONDS = 15.0
"""About how long compiling takes."""

_POLL_SECONDS = 0.05

log = logging.getLogger("polyopf")


class CompileError(PolyopfError):
    """The kernels cannot be had on this machine."""


class Loader:
    """Holds no lock and no thread, so a forked process can go on with its copy."""

    def __init__(self) -> None:
        self._kernels: Kernels | None = None
        self._compiler: subprocess.Popen | None = None
        self._errors: IO[bytes] | None = None
        self._failure = ""
        self._announced = False

    def poll(self) -> Kernels | None:
        """The kernels if they are ready. If not, see to it that they are being compiled."""
        if self._kernels is None and not self._failure:
            try:
                self._attend()
            except OSError as error:
                self._failure = str(error)
        if self._failure:
            raise CompileError(f"the schur solver could not be compiled: {self._failure}")
        return self._kernels

    def wait(self, deadline: Deadline) -> Kernels:
        """Raises `Expired` if the deadline comes first. Compiling then goes on for the next run."""
        while (kernels := self.poll()) is None:
            deadline.check()
            time.sleep(_POLL_SECONDS)
        return kernels

    def _attend(self) -> None:
        ended = self._compiler is not None and self._compiler.poll() is not None
        if library := cache.read():
            self._kernels = Kernels(library)
            return
        if not self._announced:
            self._announced = True
            log.info("compiling the solver for this machine, once: about %d s", COMPILE_SECONDS)
        # To a forked process, its parent's compiler seems to have ended well.
        if ended and self._compiler and self._compiler.returncode and self._errors:
            self._errors.seek(0)
            lines = self._errors.read().decode(errors="replace").strip().splitlines()
            raise OSError(lines[-1] if lines else f"exit code {self._compiler.returncode}")
        if path := cache.claim():
            self._errors = tempfile.TemporaryFile(dir=path.parent)  # noqa: SIM115
            self._compiler = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.building", str(path)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=self._errors,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                start_new_session=True,
            )


LOADER = Loader()
