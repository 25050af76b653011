"""How a command ends: its exit code, and one line in place of a traceback."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Any, NoReturn

import click

from polyopf.cli.terminal import complain
from polyopf.deadline import signal_name
from polyopf.errors import PolyopfError

# What `kill`, a closed terminal, a limit on processor time and Ctrl-Break on Windows send.
_STOPPING = "SIGTERM", "SIGHUP", "SIGXCPU", "SIGBREAK"


class Exit(IntEnum):
    """The exit codes of all commands."""

    RESULT = 0
    NOTHING = 1
    BAD_INPUT = 2
    INFEASIBLE = 3

    @staticmethod
    def of(status: str) -> "Exit":
        """The exit code of a result's status."""
        return {"failed": Exit.NOTHING, "infeasible": Exit.INFEASIBLE}.get(status, Exit.RESULT)


class Commands(click.Group):
    """The group of commands. It turns errors and interrupts into one line and an exit code."""

    def main(self, *arguments: Any, **keywords: Any) -> NoReturn:  # type: ignore[override]
        keywords["standalone_mode"] = False
        keywords["windows_expand_args"] = False  # `x*y` is a product, and no pattern of files
        received: list[int] = []
        try:
            with _stopping_like_ctrl_c(received):
                code = super().main(*arguments, **keywords)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            code = Exit.BAD_INPUT
        except click.ClickException as error:
            context = getattr(error, "ctx", None)
            hint = f" (see {context.command_path} --help)" if context else ""
            code = _fail(" ".join(error.format_message().split()) + hint, Exit.BAD_INPUT)
        except PolyopfError as error:
            code = _fail(str(error), Exit.BAD_INPUT)
        except MemoryError:
            code = _fail("out of memory", Exit.NOTHING)
        except BaseException as error:
            if not _is_interrupt(error):
                raise
            name = signal_name(next(iter(received), signal.SIGINT))
            code = _fail(f"interrupted by {name} before there was a result", Exit.NOTHING)
        sys.exit(int(code or 0))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt as interrupt:  # Click would add a blank line
            raise click.Abort from interrupt


@contextmanager
def _stopping_like_ctrl_c(received: list[int]) -> Iterator[None]:
    """Pass the signals that ask for a stop to whatever handles Ctrl-C. Ignored ones stay so."""

    def forward(number: int, frame: Any) -> None:
        received.append(number)
        handler = signal.getsignal(signal.SIGINT)
        (handler if callable(handler) else signal.default_int_handler)(number, frame)

    is_main = threading.current_thread() is threading.main_thread()
    known = [getattr(signal, name) for name in _STOPPING if is_main and hasattr(signal, name)]
    taken = [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, forward)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _is_interrupt(error: BaseException | None) -> bool:
    """Ctrl-C in the import of a compiled module comes out as the cause of another error."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


def _fail(message: str, code: Exit) -> Exit:
    complain("error", message)
    return code
