"""Get the kernels: from the cache, or else from a process that compiles them meanwhile."""

import logging
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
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
    """Finds the compiled kernels, or has them compiled.

    It holds no lock and no thread, so a forked process can go on with its copy.
    """

    def __init__(self) -> None:
        self._kernels: Kernels | None = None
        self._compiler: subprocess.Popen | None = None
        self._errors: IO[bytes] | None = None
        self._claimed: Path | None = None
        self._failure = ""
        self._ways = ["object", "numba"]  # of compiling, that have not failed
        self._announced = False

    def poll(self) -> Kernels | None:
        """The kernels if they are ready. If not, see to it that they are being compiled."""
        if self._kernels is None and not self._failure:
            try:
                self._attend()
            except (OSError, ImportError) as error:
                self._failure = str(error)
        if self._failure:
            raise CompileError(f"the schur solver could not be compiled: {self._failure}")
        return self._kernels

    def wait(self, deadline: Deadline) -> Kernels:
        """The kernels, once ready. If the deadline comes first, `Expired`; compiling goes on."""
        while (kernels := self.poll()) is None:
            deadline.check()
            time.sleep(_POLL_SECONDS)
        return kernels

    def _attend(self) -> None:
        """Load the kernels if they are cached, and else start a compiler unless one is at work."""
        ended = self._compiler is not None and self._compiler.poll() is not None
        if library := cache.read():
            self._kernels = Kernels(library)
            return
        if not self._announced:
            self._announced = True
            log.info("compiling the solver for this machine, once: about %d s", COMPILE_SECONDS)
        # To a forked process, its parent's compiler seems to have ended well.
        if ended and self._compiler and self._compiler.returncode and self._errors:
            self._ways.pop(0)
            if not self._ways:
                self._errors.seek(0)
                lines = self._errors.read().decode(errors="replace").strip().splitlines()
                raise OSError(lines[-1] if lines else f"exit code {self._compiler.returncode}")
            self._compiler = None
            if self._claimed:  # a compiler that crashed has not given its claim up
                cache.claim_of(self._claimed).unlink(missing_ok=True)
        if path := cache.claim():
            self._claimed = path
            self._errors = tempfile.TemporaryFile(dir=path.parent)  # noqa: SIM115
            self._compiler = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.building", self._ways[0], str(path)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=self._errors,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                start_new_session=True,
            )


LOADER = Loader()
