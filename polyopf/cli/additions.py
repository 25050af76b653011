"""What the terminal shows of a study's own variables and rows."""

from __future__ import annotations

from typing import TYPE_CHECKING

from polyopf.cli.terminal import figure, table

if TYPE_CHECKING:
    from polyopf.opf import OpfResult

_MOST_ROWS = 20


def additions(result: OpfResult) -> list[list[str]]:
    """The lines of each table, for a result with a dispatch. Of many rows, the dearest show."""
    variables = [(each["name"], figure(each["value"], "z.7g")) for each in result.variables]
    constraints = result.constraints
    if len(constraints) > _MOST_ROWS:
        constraints = sorted(constraints, key=lambda row: -abs(row["price"] or 0.0))
    rows = [
        (
            row["name"],
            figure(row["value"], "z.7g"),
            row["sense"],
            figure(row["limit"], "z.7g"),
            figure(row["price"], "z.6g") if row["binding"] else "not binding",
        )
        for row in constraints
    ]
    return [
        _first_rows(("variable", "value"), variables, "<>"),
        _first_rows(("constraint", "value", "", "limit", "price"), rows, "<><>>"),
    ]


def _first_rows(headings: tuple[str, ...], rows: list, alignment: str) -> list[str]:
    lines = table([headings, *rows[:_MOST_ROWS]], alignment) if rows else []
    if len(rows) > _MOST_ROWS:
        lines.append(f"({_MOST_ROWS} of {len(rows)}; --json has them all)")
    return lines
