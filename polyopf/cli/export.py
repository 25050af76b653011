"""`polyopf export`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from polyopf.cli import flags
from polyopf.cli.exits import Exit
from polyopf.cli.outputs import Outputs, write_text
from polyopf.cli.sources import ExpressionCommand, Source, costs_flag, read_source, relaxation_flags
from polyopf.errors import InputError
from polyopf.options import OpfOptions, PolynomialOptions

if TYPE_CHECKING:
    from polyopf.conic import ConicProgram


@click.command(cls=ExpressionCommand, short_help="Write a relaxation as SDPA, or a POEMA file.")
@click.argument("source", metavar="CASE|FILE.json|EXPRESSION")
@click.option(
    "-o", "--output", required=True, metavar="PATH|-", help="POEMA if it ends in .json, else SDPA."
)
@flags.constraint_flag
@flags.maximize_flag
@flags.option_flags(OpfOptions, relaxation_flags())
@flags.option_flags(PolynomialOptions, ["term_sparsity"])
@costs_flag
def export(
    source: str, output: str, constraints: tuple[str, ...], maximize: bool, **options: Any
) -> Exit:
    """Write the relaxation in sparse SDPA format, or the problem itself in POEMA's.

    The optimal value of the SDPA file is the relaxation's bound, in the problem's units.
    """
    from polyopf.backends import sdpa_text
    from polyopf.readers.poema import poema_text

    read = read_source(source, constraints, maximize, options)
    outputs = Outputs({"--output": output}, read.path)
    if output.lower().endswith(".json"):
        for name, value in options.items():
            if value != getattr(PolynomialOptions(), name):
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} names a relaxation, but {output} gets the problem")
        text = poema_text(read.problem, read.name, read.maximize)
        said = "the problem, in real variables"
    else:
        program = _program(read, options)
        text, bound = sdpa_text(program), "minus the upper" if read.maximize else "the lower"
        said = f"{len(program.c):,} moments; its optimal value is {bound} bound"
    writers = {"--output": lambda path: write_text(path, text)}
    return outputs.deliver([f"{output}: {said}"], writers, warnings=read.warnings)


def _program(read: Source, options: dict[str, Any]) -> ConicProgram:
    from polyopf.backends.resources import check_memory, size_advice
    from polyopf.compiler import compile_problem
    from polyopf.polynomial import relax_problem
    from polyopf.search.relaxation import first_plan

    if not read.is_case or options["term_sparsity"]:
        return relax_problem(read.problem, **options).program
    settings = PolynomialOptions.of(options)
    with size_advice(read.problem, settings):
        compiled = compile_problem(
            read.problem, first_plan(settings), lambda cones: check_memory(cones, None)
        )
    program = compiled.emitted.program
    unit = compiled.emitted.unit
    return replace(program, c=program.c * unit, offset=float(program.offset * unit))
