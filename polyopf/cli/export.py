"""`polyopf export`."""

from __future__ import annotations

import gzip
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from polyopf.cli import flags
from polyopf.cli.exits import Exit
from polyopf.cli.outputs import Outputs, write_text
from polyopf.cli.sources import ExpressionCommand, Source, costs_flag, read_source, relaxation_flags
from polyopf.errors import InputError
from polyopf.options import OpfOptions, PolynomialOptions
from polyopf.output import write_whole

if TYPE_CHECKING:
    from polyopf.compiler import Compiled

_FORMATS = {".cbf": "cbf", ".json": "poema"}  # by a name's ending; SDPA has no fixed one
# A file with one of these endings would be opened as something that it is not.
_OTHER_ENDINGS = (
    *(".mat", ".m", ".raw", ".mps", ".lp", ".nl", ".qplib", ".gms", ".mod", ".ptf", ".task"),
    *(".npy", ".npz", ".h5", ".hdf5", ".pkl", ".csv", ".xlsx", ".xml", ".yaml", ".html", ".tex"),
    *(".py", ".jl", ".pdf", ".png", ".sol", ".zip", ".tar", ".tgz", ".bz2", ".xz", ".zst"),
)


@click.command(cls=ExpressionCommand, short_help="Write a relaxation as SDPA or CBF, or a problem.")
@click.argument("source", metavar="CASE|FILE|EXPRESSION")
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="PATH|-",
    help="A .dat-s file for SDPA, .cbf for CBF, or .json for POEMA. Add .gz to compress it.",
)
@click.option(
    "--format",
    "kind",
    type=click.Choice(["sdpa", "cbf", "poema"]),
    help="The format, whatever the output is called.",
)
@flags.constraint_flag
@flags.maximize_flag
@flags.option_flags(OpfOptions, relaxation_flags())
@flags.option_flags(PolynomialOptions, ["term_sparsity"])
@costs_flag
def export(
    source: str,
    output: str,
    kind: str | None,
    constraints: tuple[str, ...],
    maximize: bool,
    **options: Any,
) -> Exit:
    """Write the relaxation in sparse SDPA format or in CBF, or the problem itself in POEMA's.

    The optimal value of the relaxation's file is its bound, in the problem's units.
    """
    from polyopf.backends import cbf_text, sdpa_text
    from polyopf.readers.poema import poema_text

    kind = kind or _format_of(output)
    costs = options["costs"]
    read = read_source(source, constraints, maximize, options)
    outputs = Outputs({"--output": output}, read.path, costs)
    if kind == "poema":
        for name, value in options.items():
            if value != getattr(PolynomialOptions(), name):
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} names a relaxation, but {output} gets the problem")
        text = poema_text(read.problem, read.name, read.maximize)
        said = "the problem, in real variables"
    else:
        program = compile_source(read, options).program
        text = cbf_text(program) if kind == "cbf" else sdpa_text(program)
        bound = "minus the upper" if read.maximize else "the lower"
        said = f"{len(program.c):,} moments, as {kind.upper()}; its optimal value is {bound} bound"

    def write(path: str) -> None:
        if path.lower().endswith(".gz"):
            write_whole(path, gzip.compress(text.encode(), mtime=0))
        else:
            write_text(path, text)

    return outputs.deliver([f"{output}: {said}"], {"--output": write}, warnings=read.warnings)


def compile_source(read: Source, options: dict[str, Any]) -> Compiled:
    """The relaxation that the options name. A case's is the one that `solve --order` solves."""
    from polyopf.presolve.bounds import derive_bounds
    from polyopf.search.dual.hierarchy.plans import compile_one
    from polyopf.search.relaxation import compile_named

    settings = PolynomialOptions.of(options)
    if read.is_case and not settings.term_sparsity:
        return compile_named(read.problem, settings)
    return compile_one(derive_bounds(read.problem), settings)


def _format_of(output: str) -> str:
    """The format that a file's name asks for."""
    ending = Path(output.lower().removesuffix(".gz")).suffix
    if ending in _OTHER_ENDINGS:
        raise InputError(
            f"{output}: export writes no {ending} file; end the name in .dat-s for SDPA,"
            " .cbf for CBF or .json for POEMA"
        )
    return _FORMATS.get(ending, "sdpa")
