"""`polyopf check`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from polyopf.cli.exits import Exit
from polyopf.cli.flags import json_flag, option_flags
from polyopf.cli.outputs import Outputs, json_writer
from polyopf.cli.sources import costs_flag, priced
from polyopf.cli.terminal import figure, table
from polyopf.options import OpfOptions

if TYPE_CHECKING:
    from polyopf.opf import DispatchCheck

_MOST_VIOLATIONS = 25  # rows of the table in the terminal


@click.command(short_help="Check a given dispatch against a case's equations and limits.")
@click.argument("case")
@click.argument("dispatch", required=False)
@click.option(
    "--tolerance",
    type=float,
    metavar="X",
    help="The violation that is allowed, per unit or in radians.  [default: 1e-06]",
)
@option_flags(OpfOptions, only=("objective", "dclines"))
@costs_flag
@json_flag
def check(
    case: str,
    dispatch: str | None,
    tolerance: float | None,
    costs: str | None,
    json_path: str | None,
    **options: Any,
) -> Exit:
    """Say whether DISPATCH is feasible for CASE, what it costs, and what it violates.

    DISPATCH is a solved MATPOWER or PSS/E case, a pandapower net saved with its results, or the
    JSON of polyopf solve. Without it, the case's own operating point is checked.
    Exits with 0 if the dispatch is feasible, and with 1 if it is not.
    """
    from polyopf import opf
    from polyopf.opf.files.names import find_case

    outputs = Outputs(
        {"--json": json_path}, find_case(case), dispatch and find_case(dispatch), costs
    )
    if tolerance is not None:
        options["tolerance"] = tolerance
    if dispatch is None and costs is not None:
        dispatch = case
    found = opf.check(priced(case, costs), dispatch, **options)
    code = Exit.RESULT if found.feasible else Exit.NOTHING
    writers = {"--json": json_writer(found.to_dict())}
    return outputs.deliver(_summary(found), writers, code, found.warnings)


def _summary(found: DispatchCheck) -> list[str]:
    """The lines that the terminal shows: the verdict, and a table of the worst violations."""
    rows = [
        ("case", found.case),
        ("dispatch", "feasible" if found.feasible else "not feasible"),
        ("cost", figure(found.cost, unit=found.unit)),
        ("violation", f"{found.max_violation:.1e} p.u., where {found.tolerance:g} is allowed"),
    ]
    lines = table(rows, "<<")
    shown = found.violations[:_MOST_VIOLATIONS]
    cells = [
        (
            each["constraint"],
            figure(each["value"], "z.7g"),
            figure(each["limit"], "z.7g"),
            figure(each["by"], ".4g"),
            each["unit"],
        )
        for each in shown
    ]
    if cells:
        lines += ["", *table([("violated", "value", "limit", "by", ""), *cells], "<>>><")]
    if len(found.violations) > len(shown):
        lines.append(f"(the worst {len(shown)} of {len(found.violations)}; --json has them all)")
    return lines
