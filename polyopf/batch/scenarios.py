"""Load scenarios, read from a CSV file."""

import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from polyopf.errors import InputError
from polyopf.opf import Network
from polyopf.opf.files.sheets import Sheet, decimal_mark, plain_heading, read_number, read_sheet
from polyopf.opf.network.columns import Bus

_HEADINGS = {
    "scenario": "scenario|name|scenarioname",
    "bus": "bus|busi|busid|busnumber",
    "note": "notes?|comments?|remarks?|description",
    "scale": "(?:load)?(?:scale|factor)",
    "pd_mw": "pd(?:mw)?",
    "qd_mvar": "qd(?:mvar)?",
}
_COLUMNS = {"scale": [Bus.PD, Bus.QD], "pd_mw": [Bus.PD], "qd_mvar": [Bus.QD]}
_EXPECTED = "the columns are scenario, bus, scale, pd_mw, qd_mvar and note, or one a bus: pd_mw_5"

Column = tuple[str, int | None]
"""What a column holds, and the bus that its heading names."""


@dataclass(frozen=True)
class Scenario:
    """`changes` are (quantity, bus, value), where a bus of None is every bus."""

    name: str
    changes: tuple[tuple[str, int | None, float], ...]

    def __call__(self, network: Network) -> Network:
        """Scales multiply the case's loads; then loads that are given outright replace them."""
        table = network.bus.copy()
        row_of = {number: row for row, number in enumerate(table[:, Bus.BUS_I].tolist())}
        for quantity, bus, value in sorted(self.changes, key=lambda change: change[0] != "scale"):
            cells = slice(None) if bus is None else row_of[bus], _COLUMNS[quantity]
            with np.errstate(over="ignore"):  # the network refuses an infinite load
                table[cells] = table[cells] * value if quantity == "scale" else value
        return replace(network, bus=table)


def read_scenarios(
    path: str | os.PathLike[str], network: Network
) -> tuple[list[Scenario], list[str]]:
    """The scenarios for a network, and warnings. Rows with one name make one scenario."""
    source, notes = os.fspath(path), list[str]()
    try:
        sheet = read_sheet(path, _column, _EXPECTED)
        scenarios = _scenarios(sheet, set(network.bus[:, Bus.BUS_I].tolist()), notes)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    notes += [f"scenario {each.name!r} changes no load" for each in scenarios if not each.changes]
    return scenarios, [f"{source}: {note}" for note in notes + sheet.notes]


def _column(heading: str) -> Column | None:
    for kind, spellings in _HEADINGS.items():
        at_bus = r"(?:(?:bus)?(\d{1,16}))?" if kind in _COLUMNS else "()"
        if found := re.fullmatch(f"(?:{spellings}){at_bus}", plain_heading(heading)):
            return kind, int(found[1]) if found[1] else None
    return None


def _rows(sheet: Sheet) -> Iterator[tuple[int, dict[Column, str]]]:
    """Each row's filled cells, by column. Without a column of names, rows are numbered."""
    columns = sheet.columns(_column, _EXPECTED)
    if not any(kind in _COLUMNS for kind, _ in columns.values()):
        raise InputError(f"line {sheet.header_line}: no column changes a load; {_EXPECTED}")
    is_named = ("scenario", None) in columns.values()
    for number, (line, row) in enumerate(sheet.filled(columns), 1):
        yield line, row if is_named else {("scenario", None): f"scenario {number}", **row}


def _scenarios(sheet: Sheet, buses: set[float], notes: list[str]) -> list[Scenario]:
    rows = list(_rows(sheet))
    if not rows:
        raise InputError("there are no scenarios under the headings")
    numbers = (cell for _, row in rows for (kind, _), cell in row.items() if kind in _COLUMNS)
    mark = decimal_mark(numbers, sheet.delimiter)
    found: dict[str, dict[Column, float]] = {}
    names: dict[str, str] = {}
    respelt: dict[str, str] = {}
    for line, row in rows:
        try:
            if (given := row.get(("scenario", None))) is None:
                raise InputError("the scenario has no name")
            name = names.setdefault(_plain_name(given), given)
            same = f"{given!r} is taken as {name!r}, which is nearly the same name"
            if given != name:
                respelt.setdefault(given, f"line {line}: {same}")
            changes = found.setdefault(name, {})
            for (kind, bus), value in _changes(row, mark):
                if bus is not None and bus not in buses:
                    raise InputError(f"the case has no bus {bus}")
                if (kind, bus) in changes:
                    where = "" if bus is None else f" at bus {bus}"
                    why = f"; {same}" * (given != name)
                    raise InputError(f"scenario {name!r} already has a {kind}{where}{why}")
                changes[kind, bus] = value
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    notes += respelt.values()
    return [
        Scenario(name, tuple((*column, value) for column, value in changes.items()))
        for name, changes in found.items()
    ]


def _plain_name(name: str) -> str:
    """What is left of a name without what a spreadsheet, or the eye, does not tell apart."""
    letters = unicodedata.normalize("NFKC", name.casefold()).rstrip(".,;:")
    return " ".join("".join(c for c in letters if unicodedata.category(c) != "Cf").split())


def _changes(row: dict[Column, str], mark: str | None) -> Iterator[tuple[Column, float]]:
    own_bus = None
    if text := row.get(("bus", None)):
        if not (number := read_number(text, None)).is_integer():
            raise InputError(f"{text!r} is not a bus number")
        if not any((kind, None) in row for kind in _COLUMNS):
            raise InputError(f"bus {text} has no scale, pd_mw or qd_mvar")
        own_bus = int(number)
    for (kind, bus), cell in row.items():
        if kind not in _COLUMNS:
            continue
        bus = own_bus if bus is None else bus
        if kind != "scale":
            if bus is None:
                raise InputError(f"{kind} needs a bus")
            yield (kind, bus), read_number(cell, mark)
            continue
        factor = read_number(cell.removesuffix("%").rstrip(), mark, small=True)
        if factor < 0:
            raise InputError(f"the scale {cell} is negative; 0.9 lowers a load by a tenth")
        yield (kind, bus), factor / 100 if cell.endswith("%") else factor
