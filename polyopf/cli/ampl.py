"""`polyopf STUB -AMPL`."""

from pathlib import Path

import click

from polyopf.cli.exits import Commands, Exit
from polyopf.cli.terminal import complain, progress, say
from polyopf.errors import InputError
from polyopf.output import check_writable, write_whole

_FLAG = "-AMPL"


class WithAmpl(Commands):
    """The group of commands, which AMPL's way to call a solver also reaches."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if args[1:2] == [_FLAG]:
            args = [ampl.name or "", "--", args[0], *args[2:]]
        return super().parse_args(ctx, args)


@click.command(hidden=True)
@click.argument("stub")
@click.argument("words", nargs=-1, metavar="[NAME=VALUE]...")
def ampl(stub: str, words: tuple[str, ...]) -> Exit:
    """Solve STUB.nl and write STUB.sol. Whatever is found, that is exit code 0."""
    from polyopf.polynomial import minimize_problem
    from polyopf.polynomial.ampl import given_options, keywords_of, solution_text, solver_message
    from polyopf.readers.file_text import file_bytes, placed
    from polyopf.readers.files import read_problem
    from polyopf.readers.nl_stream import opened

    path = Path(stub if stub.lower().endswith(".nl") else f"{stub}.nl")
    answer = path.with_suffix(".sol")
    with placed(str(path)):
        header, _ = opened(file_bytes(path))
    check_writable(answer)
    try:
        options = given_options(words)
        certificate = options.pop("certificate", None)
        if certificate is not None:
            check_writable(certificate)
        is_quiet = options.pop("outlev", "1") == "0"
        keywords = keywords_of(options)
        with progress(is_quiet):
            result = minimize_problem(*read_problem(path), **keywords)
    except InputError as error:  # so that an earlier answer is not taken for this one
        write_whole(answer, solution_text(header, [f"polyopf: {error}"], None))
        raise
    message = solver_message(result)
    write_whole(answer, solution_text(header, message, result))
    say(message)
    try:
        if certificate is not None:
            result.save_certificate(certificate)
    except InputError as error:
        complain("warning", str(error))
    return Exit.RESULT
