"""`polyopf minimize`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from polyopf.cli import flags
from polyopf.cli.exits import Exit
from polyopf.cli.outputs import Outputs, json_writer, only_if
from polyopf.cli.sources import ExpressionCommand, read_polynomial
from polyopf.cli.terminal import figure, progress, table
from polyopf.options import PolynomialOptions

if TYPE_CHECKING:
    from polyopf.polynomial import Result

# The columns and rows of the table in the terminal.
_MAX_POINTS = 8
_MAX_VARIABLES = 20


@click.command(cls=ExpressionCommand, short_help="Find the global minimizers of a polynomial.")
@click.argument("source", metavar="EXPRESSION|FILE")
@flags.constraint_flag
@flags.integer_flag
@flags.maximize_flag
@flags.option_flags(PolynomialOptions)
@flags.json_flag
@flags.certificate_flag
@flags.quiet_flag
@flags.verbose_flag
def minimize(
    source: str,
    constraints: tuple[str, ...],
    integers: tuple[str, ...],
    maximize: bool,
    json_path: str | None,
    certificate: str | None,
    quiet: bool,
    verbose: bool,
    **options: Any,
) -> Exit:
    """Find the global minimum of a polynomial, or of a problem in a file.

    FILE is AMPL's .nl, an .lp file, QPLIB's .qplib or POEMA's .json.

    \b
    polyopf minimize "x^4 + y^4 - 4*x*y"
    polyopf minimize "-x-y" --st "x^2 + y^2 <= 1" --st "0 <= x <= 0.5"
    polyopf minimize "(n*x - 47)^2 + 1/x" --st "1 <= x <= 9" --st "2 <= n <= 30" --integer n
    """
    from polyopf.polynomial import minimize_problem

    read = read_polynomial(source, constraints, maximize, integers)
    outputs = Outputs({"--json": json_path, "--certificate": certificate}, read.path)
    with progress(quiet, verbose):
        result = minimize_problem(read.problem, read.maximize, **options)
    writers = {
        "--json": json_writer(result.to_dict()),
        "--certificate": only_if(
            result.certified or result.value is not None,
            result.save_certificate,
            "neither a point nor a certified bound",
        ),
    }
    return outputs.deliver(_summary(result), writers, Exit.of(result.status), quiet=quiet)


def _summary(result: Result) -> list[str]:
    """The lines that the terminal shows: the verdict, its figures, and the points."""
    rows = [("status", result.status), ("", result.message)]
    if result.status != "infeasible":
        bound = result.upper_bound if result.maximize else result.lower_bound
        trust = "(certified)" if result.certified else "(not certified)"
        rows += [
            ("value", figure(result.value)),
            ("upper bound" if result.maximize else "lower bound", figure(bound, unit=trust)),
            ("gap", figure(result.gap, ".2e")),
            ("violation", figure(result.max_violation, ".1e")),
        ]
    rows.append(("time", figure(result.seconds["total"], ".2f", "s")))
    return table(rows, "<<") + (["", *_points(result.minimizers)] if result.minimizers else [])


def _points(points: list[dict[Any, Any]]) -> list[str]:
    """A row for each variable, and a column for each point."""
    shown = points[:_MAX_POINTS]
    names = list(points[0])
    rows = [["", *(f"point {k}" for k in range(1, len(shown) + 1))]]
    rows += [[name, *(f"{x[name]:.7g}" for x in shown)] for name in names[:_MAX_VARIABLES]]
    lines = table(rows, "<" + ">" * len(shown))
    if len(points) > len(shown) or len(names) > _MAX_VARIABLES:
        lines.append(f"({len(points)} in all, of {len(names)} variables; --json has them whole)")
    return lines
