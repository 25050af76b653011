"""What the user sees. Text from files is shown as text: never as markup or escape sequences."""

import errno
import logging
import os
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import TextIO

import click

from polyopf.errors import InputError, printable
from polyopf.wording import VERBOSE


def say(lines: Iterable[str]) -> None:
    """Write lines to stdout."""
    write("".join(printable(line) + "\n" for line in lines))


def write(text: str) -> None:
    """Write to stdout. A reader that has left, such as `head`, is no error."""
    try:
        _send(sys.stdout, text)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows' closed pipe
            raise InputError(f"cannot write to standard output: {error.strerror}") from None


def complain(kind: str, message: str) -> None:
    """One line on stderr; `kind` is `error` or `warning`."""
    colour = "red" if kind == "error" else "yellow"
    label = click.style(f"{kind}:", colour) if _is_terminal() else f"{kind}:"
    _note(f"{label} {printable(message)}")


def table(rows: Sequence[Sequence[str]], align: str) -> list[str]:
    """Lines of columns, each aligned by its `<` or `>`. Nothing is cut to fit a screen."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map("{:{}{}}".format, row, align, widths)).rstrip() for row in cells]


def figure(value: float | None, spec: str = ".10g", unit: str = "") -> str:
    """A number with its unit, or "none"."""
    return "none" if value is None else f"{value:{spec}} {unit}".rstrip()


@contextmanager
def progress(quiet: bool = False, verbose: bool = False) -> Iterator[None]:
    """Show the library's log on stderr: a line for each step and, on a terminal, what runs now.

    If `verbose`, each step's details follow its line.
    """
    log = logging.getLogger("polyopf")
    level = VERBOSE if verbose else logging.INFO
    with ExitStack() as stack:
        if not quiet:
            handler = stack.enter_context(_live_steps(level)) if _is_terminal() else _Steps(level)
            stack.callback(log.setLevel, log.level)
            stack.callback(log.removeHandler, handler)
            log.setLevel(logging.DEBUG)
            log.addHandler(handler)
        yield


class _Steps(logging.Handler):
    """Writes each record to stderr, after the seconds since the start."""

    def __init__(self, level: int) -> None:
        super().__init__(level)
        self._began = time.monotonic()

    def format(self, record: logging.LogRecord) -> str:
        return f"{time.monotonic() - self._began:7.1f} s  {printable(record.getMessage())}"

    def emit(self, record: logging.LogRecord) -> None:
        _note(self.format(record))


@contextmanager
def _live_steps(level: int) -> Iterator[logging.Handler]:
    """A handler that also keeps a spinner under the steps, with what runs now."""
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4
    ) as display:
        task = display.add_task("reading", total=None)

        class LiveSteps(_Steps):
            def emit(self, record: logging.LogRecord) -> None:
                is_step = record.levelno >= VERBOSE
                now = "working" if is_step else printable(record.getMessage())
                display.update(task, description=now)
                if record.levelno >= level:
                    console.print(self.format(record), style="dim", soft_wrap=True)

        yield LiveSteps(logging.DEBUG)


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def _note(line: str) -> None:
    """Write a line to stderr."""
    with suppress(OSError):  # there is nowhere left to report it
        _send(sys.stderr, line + "\n")


def _send(stream: TextIO | None, text: str) -> None:
    """Write and flush. Characters that the stream cannot encode are spelt out."""
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        # Python flushes once more as it exits, and would print that failure.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
