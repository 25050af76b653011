"""`polyopf crosscheck`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from polyopf.cli import flags
from polyopf.cli.exits import Exit
from polyopf.cli.outputs import Outputs, json_writer
from polyopf.cli.sources import ExpressionCommand, costs_flag, read_source, relaxation_flags
from polyopf.cli.terminal import figure, progress, table
from polyopf.options import OpfOptions, PolynomialOptions

if TYPE_CHECKING:
    from polyopf.polynomial import Crosscheck


@click.command(cls=ExpressionCommand, short_help="Solve one relaxation on every backend.")
@click.argument("source", metavar="CASE|FILE.json|EXPRESSION")
@flags.constraint_flag
@flags.maximize_flag
@flags.option_flags(OpfOptions, relaxation_flags("time_limit"))
@flags.option_flags(PolynomialOptions, ["term_sparsity"])
@flags.json_flag
@flags.quiet_flag
@costs_flag
def crosscheck(
    source: str,
    constraints: tuple[str, ...],
    maximize: bool,
    json_path: str | None,
    quiet: bool,
    **options: Any,
) -> Exit:
    """Compile one relaxation, solve it on every backend, and say whether they agree.

    Each backend gets the whole of --time-limit. A maximization is shown as the minimization of
    its negative.
    """
    from polyopf import polynomial
    from polyopf.search.relaxation import first_plan

    read = read_source(source, constraints, maximize, options)
    outputs = Outputs({"--json": json_path}, read.path)
    if read.is_case:
        options["hierarchy"] = first_plan(PolynomialOptions.of(options)).hierarchy
        options["term_sparsity"] = options["term_sparsity"] or 0
    with progress(quiet):
        found = polynomial.crosscheck(read.problem, **options)
    warnings = read.warnings
    if read.maximize:
        warnings += ("the figures are for minimizing the negative of the objective",)
    has_answer = found.agree or any(run.value is not None for run in found.backends)
    code = Exit.RESULT if has_answer else Exit.NOTHING
    return outputs.deliver(
        _summary(found), {"--json": json_writer(found.to_dict())}, code, warnings
    )


def _summary(found: Crosscheck) -> list[str]:
    rows = [("backend", "status", "value", "certified bound", "primal", "dual", "seconds", "")]
    rows += [
        (
            run.name,
            run.status,
            figure(run.value),
            figure(run.lower_bound),
            figure(run.primal_residual, ".1e"),
            figure(run.dual_residual, ".1e"),
            figure(run.seconds, ".2f"),
            run.message,
        )
        for run in found.backends
    ]
    verdict = f"at order {found.order} the backends {'agree' if found.agree else 'DO NOT agree'}"
    return [*table(rows, "<<>>>>><"), "", verdict]
