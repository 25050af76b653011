"""Scenarios of loads and generators, read from a CSV file."""

import math
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from polyopf.batch import generators
from polyopf.errors import InputError
from polyopf.opf import Network
from polyopf.opf.files.sheets import Cells, Sheet, decimal_mark, is_total, read_number, read_sheet
from polyopf.opf.network.columns import Bus
from polyopf.opf.network.validation import errors_at

_HEADINGS = {
    "scenario": "scenario|name|scenarioname",
    "bus": "bus|busi|busid|busnumber",
    "scale": "(?:load)?(?:scale|factor)",
    "pd_mw": "pd(?:mw)?",
    "qd_mvar": "qd(?:mvar)?",
    "gen": "gen|genrow|generator",
    "pmin_mw": "pmin(?:mw)?",
    "pmax_mw": "pmax(?:mw)?",
    "qmin_mvar": "qmin(?:mvar)?",
    "qmax_mvar": "qmax(?:mvar)?",
    "c2": "c2",
    "c1": "c1|price",
    "c0": "c0",
}
_COLUMNS = {"scale": [Bus.PD, Bus.QD], "pd_mw": [Bus.PD], "qd_mvar": [Bus.QD]}
_QUANTITIES = (*_COLUMNS, *generators.QUANTITIES)
_EXPECTED = (
    "the columns are scenario, bus, scale, pd_mw, qd_mvar and note, or one a bus: pd_mw_5; "
    "and gen, pmin_mw, pmax_mw, qmin_mvar, qmax_mvar, c2, c1 and c0, or one a generator: c1_gen_2"
)
# With fewer rows above it, a last row can well be their sum by chance, as in 0.5, 1, 1.5.
_MIN_ROWS_OF_A_SUM = 3
# A sum is shown rounded, to about the digits of its terms.
_SUM_TOLERANCE = 1e-3

Change = tuple[str, int | None, float]
"""A quantity, its place and its value. A load's place is its bus, or None for every bus, and a
generator's is its row, counted from 1."""
Changes = dict[tuple[str, int | None], float]
"""The values that a scenario sets, by quantity and place."""


@dataclass(frozen=True)
class Scenario:
    """A named set of changes to a network's loads and generators."""

    name: str
    changes: tuple[Change, ...]

    def __call__(self, network: Network) -> Network:
        """The network with these changes. Scales apply first; a given load then replaces them."""
        table = network.bus.copy()
        row_of = {number: row for row, number in enumerate(table[:, Bus.BUS_I].tolist())}
        loads = [change for change in self.changes if change[0] in _COLUMNS]
        for quantity, bus, value in sorted(loads, key=lambda change: change[0] != "scale"):
            cells = slice(None) if bus is None else row_of[bus], _COLUMNS[quantity]
            with np.errstate(over="ignore"):  # the network refuses an infinite load
                table[cells] = table[cells] * value if quantity == "scale" else value
        network = replace(network, bus=table)
        others = [(kind, row, x) for kind, row, x in self.changes if kind not in _COLUMNS and row]
        return generators.with_generators(network, others) if others else network


def read_scenarios(
    path: str | os.PathLike[str], network: Network
) -> tuple[list[Scenario], list[str]]:
    """The scenarios for a network, and warnings. Rows with one name make one scenario."""
    source = os.fspath(path)
    with errors_at(source):
        sheet = read_sheet(path, _column, _EXPECTED)
        found = _scenarios(sheet, network)
    notes = [f"scenario {name!r} changes no load or generator" for name in found if not found[name]]
    scenarios = [
        Scenario(name, tuple((*target, value) for target, value in changes.items()))
        for name, changes in found.items()
    ]
    return scenarios, [f"{source}: {note}" for note in sheet.warnings + notes]


def _column(heading: str) -> str | None:
    """The column of a plain heading. For one bus or gen it is like "scale 59" or "c1 gen2"."""
    for kind, spellings in _HEADINGS.items():
        of_one = r"(?:(bus|gen)?(\d{1,16}))?" if kind in _QUANTITIES else "()()"
        if found := re.fullmatch(f"(?:{spellings}){of_one}", heading):
            if found[1] == "gen":
                return None if kind in _COLUMNS else f"{kind} gen{int(found[2])}"
            return f"{kind} {int(found[2])}" if found[2] else kind
    return None


def _is_quantity(column: str) -> bool:
    return column.split()[0] in _QUANTITIES


def _rows(sheet: Sheet, network: Network) -> Iterator[tuple[int, str, list[Change]]]:
    """Each row's line, the name or else the number of its scenario, and its changes."""
    if not any(map(_is_quantity, sheet.columns)):
        cause = "no column changes a load or a generator"
        raise InputError(f"line {sheet.header_line}: {cause}; {_EXPECTED}")
    buses = set(network.bus[:, Bus.BUS_I].tolist())
    units = generators.Generators(network)
    numbers = (row[column] for _, row in sheet.rows for column in row if _is_quantity(column))
    mark = decimal_mark(numbers, sheet.delimiter)
    for number, (line, row) in enumerate(sheet.rows, 1):
        with sheet.reading(line, row):
            name = row.get("scenario") if "scenario" in sheet.columns else f"scenario {number}"
            if name is None:
                raise InputError("the scenario has no name")
            changes = list(_changes(row, mark, units))
            for kind, bus, _ in changes:
                if kind in _COLUMNS and bus is not None and bus not in buses:
                    raise InputError(f"the case has no bus {bus}")
            yield line, name, changes


def _scenarios(sheet: Sheet, network: Network) -> dict[str, Changes]:
    """Each scenario's changes, by its name. Adds to the sheet's warnings."""
    found: dict[str, Changes] = {}
    first_lines: dict[str, int] = {}
    names: dict[str, str] = {}
    respelt: dict[str, str] = {}
    for line, given, in_row in _rows(sheet, network):
        with errors_at(f"line {line}"):
            name = names.setdefault(_plain_name(given), given)
            same = f"{given!r} is taken as {name!r}, which is nearly the same name"
            if given != name:
                respelt.setdefault(given, f"line {line}: {same}")
            first_lines.setdefault(name, line)
            changes = found.setdefault(name, {})
            for kind, bus, value in in_row:
                if (kind, bus) in changes:
                    where = "" if bus is None else f" at bus {bus}"
                    where = where if kind in _COLUMNS else f" for gen row {bus}"
                    why = f"; {same}" * (given != name)
                    raise InputError(f"scenario {name!r} already has a {kind}{where}{why}")
                changes[kind, bus] = value
    if not found:
        raise InputError("there are no scenarios under the headings")
    sheet.warnings.extend(respelt.values())
    sheet.warnings.extend(
        f"line {first_lines[name]}: {name!r} looks like a row of totals or averages, "
        "and is solved as a scenario; delete it if it is none"
        for name in _totals(found)
    )
    return found


def _totals(scenarios: dict[str, Changes]) -> list[str]:
    """The scenarios that are named as totals are, and the last if it is the sum of the others."""
    totals = [name for name in scenarios if is_total(name)]
    *others, last = scenarios
    terms = [scenarios[name] for name in others if name not in totals]
    is_sum = all(
        math.isclose(value, sum(term.get(target, 0) for term in terms), rel_tol=_SUM_TOLERANCE)
        for target, value in scenarios[last].items()
    )
    count = sum(any(term.get(target) for target in scenarios[last]) for term in terms)
    is_labelled = any(map(is_total, last.split()))
    if last not in totals and is_sum and count >= (2 if is_labelled else _MIN_ROWS_OF_A_SUM):
        totals.append(last)
    return totals


def _plain_name(name: str) -> str:
    """What is left of a name without what a spreadsheet, or the eye, does not tell apart."""
    letters = unicodedata.normalize("NFKC", name.casefold()).rstrip(".,;:")
    return " ".join("".join(c for c in letters if unicodedata.category(c) != "Cf").split())


def _changes(row: Cells, mark: str | None, units: generators.Generators) -> Iterator[Change]:
    """The change in each cell of a row. `mark` is the sheet's decimal mark."""
    own_bus = None
    if text := row.get("bus"):
        if not (number := read_number(text, None)).is_integer():
            raise InputError(f"{text!r} is not a bus number")
        if row.keys().isdisjoint(_QUANTITIES):
            raise InputError(f"bus {text} has no scale, pd_mw, qd_mvar, limit or cost")
        own_bus = int(number)
    if "gen" in row and row.keys().isdisjoint(generators.QUANTITIES):
        raise InputError(f"gen {row['gen']} has no limit or cost")
    if "gen" in row and own_bus is None and "scale" in row:
        raise InputError("a scale is for loads, and not for a gen: give it a row of its own")
    for column in filter(_is_quantity, row):
        cell = row[column]
        kind, _, in_heading = column.partition(" ")
        if kind in generators.QUANTITIES:
            if in_heading.startswith("gen"):
                place = units.row(kind, units.name_of(int(in_heading.removeprefix("gen"))), None)
            elif in_heading:
                place = units.row(kind, None, int(in_heading))
            else:
                place = units.row(kind, row.get("gen"), own_bus)
            yield kind, place, read_number(cell, mark, small=kind == "c2")
            continue
        bus = int(in_heading) if in_heading else own_bus
        if kind != "scale":
            if bus is None:
                raise InputError(f"{kind} needs a bus")
            yield kind, bus, read_number(cell, mark)
            continue
        factor = read_number(cell.removesuffix("%").rstrip(), mark, small=True)
        if factor < 0:
            raise InputError(f"the scale {cell} is negative; 0.9 lowers a load by a tenth")
        yield kind, bus, factor / 100 if cell.endswith("%") else factor
