"""What the terminal shows of a study's own variables and rows, its controls and its states."""

from __future__ import annotations

from typing import TYPE_CHECKING

from polyopf.cli.terminal import figure, table

if TYPE_CHECKING:
    from polyopf.opf import OpfResult

_MOST_ROWS = 24
_MOST_STORES = 3


def additions(result: OpfResult) -> list[list[str]]:
    """The lines of each table, for a result with a dispatch. Of many rows, the dearest show."""
    from polyopf.opf.study.positions import moves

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
        _first_rows(("moved", "", "from", "to"), moves(result.controls), "<<>>"),
        _periods(result),
        _outages(result),
        _first_rows(("variable", "value"), variables, "<>"),
        _first_rows(("constraint", "value", "", "limit", "price"), rows, "<><>>"),
    ]


def _periods(result: OpfResult) -> list[str]:
    from polyopf.opf.states.summary import periods

    stores = result.storage[:_MOST_STORES]
    rows = [
        (
            str(number),
            figure(each.cost, "z.2f"),
            figure(sum(each.generation_mw), "z.2f"),
            *(figure(end(each.prices, default=None), "z.2f") for end in (min, max)),
            *(figure(x[key][number], "z.2f") for x in stores for key in ("p_mw", "energy_mwh")),
        )
        for number, each in enumerate(periods(result))
    ]
    headings: tuple[str, ...] = (
        "period",
        "cost per hour",
        "generation, MW",
        "lowest price",
        "highest price",
    )
    headings += tuple(text for each in stores for text in (f"{each['name']}, MW", "MWh"))
    return _first_rows(headings, rows, ">" * len(headings))


def _outages(result: OpfResult) -> list[str]:
    from polyopf.opf.states.summary import binding_outages

    rows = [
        (name, f"{limit.entry['label']}: {limit.name}" if limit else "")
        for name, limit in binding_outages(result)
    ]
    return _first_rows(("states that bind", "costliest limit"), rows, "<<")


def _first_rows(headings: tuple[str, ...], rows: list, alignment: str) -> list[str]:
    lines = table([headings, *rows[:_MOST_ROWS]], alignment) if rows else []
    if len(rows) > _MOST_ROWS:
        lines.append(f"({_MOST_ROWS} of {len(rows)}; --json has them all)")
    return lines
