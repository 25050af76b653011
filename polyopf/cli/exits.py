"""How a command ends: its exit code, and one line in place of a traceback."""

import sys
from enum import IntEnum
from typing import Any, NoReturn

import click

from polyopf.cli.terminal import complain
from polyopf.errors import PolyopfError


class Exit(IntEnum):
    RESULT = 0
    NOTHING = 1
    BAD_INPUT = 2
    INFEASIBLE = 3

    @staticmethod
    def of(status: str) -> "Exit":
        """The exit code of a result's status."""
        return {"failed": Exit.NOTHING, "infeasible": Exit.INFEASIBLE}.get(status, Exit.RESULT)


class Commands(click.Group):
    def main(self, *arguments: Any, **keywords: Any) -> NoReturn:  # type: ignore[override]
        keywords["standalone_mode"] = False
        try:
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
            code = _fail("interrupted by Ctrl-C before there was a result", Exit.NOTHING)
        sys.exit(int(code or 0))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt as interrupt:  # Click would add a blank line
            raise click.Abort from interrupt


def _is_interrupt(error: BaseException | None) -> bool:
    """Ctrl-C in the import of a compiled module comes out as the cause of another error."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


def _fail(message: str, code: Exit) -> Exit:
    complain("error", message)
    return code
