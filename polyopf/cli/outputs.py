"""A command's outputs: refused before the work starts, and each written whatever the others do."""

import _thread
import json
import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from polyopf.cli import terminal
from polyopf.cli.exits import Exit
from polyopf.deadline import Deadline
from polyopf.errors import InputError, PolyopfError
from polyopf.output import check_writable, descriptor_of, write_whole

STDOUT = "-"
_MAY_USE_STDOUT = ("--json", "--output")
_CERTIFICATE = "--certificate"
# Ctrl-C gives up a certificate only once its writing has taken so many seconds.
_PATIENCE = 2.0


class Outputs:
    """The files that a command will write, checked before its work starts.

    `paths` maps each flag to its path or None. None of them may replace one of the `inputs`.
    """

    def __init__(self, paths: Mapping[str, str | None], *inputs: str | Path | None) -> None:
        self.paths = {flag: path for flag, path in paths.items() if path is not None}
        taken = {_identity(path): "the input" for path in inputs if path is not None}
        for flag, path in self.paths.items():
            if path == STDOUT:
                if flag not in _MAY_USE_STDOUT:
                    raise InputError(f"{flag} needs the name of a file, not -")
                continue
            check_writable(path)
            if (identity := _identity(path)) is not None and identity in taken:
                raise InputError(f"{flag} {path} would overwrite {taken[identity]}")
            taken[identity] = f"the output of {flag}"

    def deliver(
        self,
        summary: Iterable[str],
        writers: Mapping[str, Callable[[str], None]],
        code: Exit = Exit.RESULT,
        warnings: Iterable[str] = (),
        quiet: bool = False,
    ) -> Exit:
        """Write the files, the summary, and last any certificate, since that can take long.

        The exit code is `code` unless one of them failed.
        """
        faults = []

        def write(flag: str) -> None:
            try:
                writers[flag](self.paths[flag])
            except PolyopfError as error:
                faults.append(str(error))

        # The work is done, and an impatient second Ctrl-C must not lose it.
        with Deadline().catching_interrupts():
            for flag in self.paths:
                if flag != _CERTIFICATE:
                    write(flag)
            for warning in warnings:
                terminal.complain("warning", warning)
            try:
                if not any(map(_is_stdout, self.paths.values())):
                    terminal.say(summary)
            except PolyopfError as error:
                faults.append(str(error))
            if (path := self.paths.get(_CERTIFICATE)) is not None:
                try:
                    with terminal.progress(quiet), _interruptible():
                        logging.getLogger("polyopf").debug("writing the certificate")
                        write(_CERTIFICATE)
                except KeyboardInterrupt:
                    terminal.complain("warning", f"{path} was not written: interrupted")
        for fault in faults:
            terminal.complain("error", fault)
        return Exit.BAD_INPUT if faults else code


@contextmanager
def _interruptible() -> Iterator[None]:
    """Let Ctrl-C raise `KeyboardInterrupt`. An early one waits, so that quick work still ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    end = time.monotonic() + _PATIENCE
    timers = []

    def interrupted(*_: object) -> None:
        if (seconds_left := end - time.monotonic()) <= 0:
            raise KeyboardInterrupt
        timers.append(threading.Timer(seconds_left, _thread.interrupt_main))
        timers[-1].start()

    previous = signal.signal(signal.SIGINT, interrupted)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        for timer in timers:
            timer.cancel()


def write_text(path: str, text: str) -> None:
    """Write text to a file, or to stdout if the path is `-` or names it."""
    if _is_stdout(path):
        terminal.write(text)
    else:
        write_whole(path, text)


def json_writer(document: Mapping[str, Any]) -> Callable[[str], None]:
    """A function that writes this document as JSON to a path."""
    return lambda path: write_text(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def only_if(is_found: bool, writer: Callable[[str], None], lack: str) -> Callable[[str], None]:
    """The `writer` if its content was found; else one that warns, and leaves the exit code."""
    if is_found:
        return writer
    return lambda path: terminal.complain("warning", f"{path} was not written: there is {lack}")


def _is_stdout(path: str) -> bool:
    return path == STDOUT or descriptor_of(path) == 1


def _identity(path: str | Path) -> object:
    """The same for all names of one file. None for a device or stream, which outputs may share."""
    if descriptor_of(path) is not None:
        return None
    name = os.path.expanduser(path)
    if not os.path.exists(name):
        return os.path.normcase(os.path.realpath(name))
    status = os.stat(name)
    return (status.st_dev, status.st_ino) if os.path.isfile(name) else None
