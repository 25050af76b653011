"""The report's tables, as text in rows and columns. The template escapes all of it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import hypot, isfinite

import numpy as np

from polyopf.opf import Network, OpfResult
from polyopf.opf.network.columns import Branch, Bus, Gen
from polyopf.report.wording import ABSENT, bound, brief, cost_unit, number, price_unit

_LIMITS = {
    "flow_from": "flow at the from end",
    "flow_to": "flow at the to end",
    "current_from": "current at the from end",
    "current_to": "current at the to end",
    "angmin": "minimum angle",
    "angmax": "maximum angle",
    "vmin": "minimum voltage",
    "vmax": "maximum voltage",
    "capability": "capability curve",
    "pmin": "minimum P",
    "pmax": "maximum P",
    "qmin": "minimum Q",
    "qmax": "maximum Q",
}
_ELEMENTS = ("branch", "dcline", "bus", "gen")  # the rarest and most telling first


@dataclass(frozen=True)
class Table:
    """Columns whose headings are in `words` hold text; the others hold numbers."""

    headings: list[str]
    words: list[bool]
    rows: list[tuple[str, ...]]


def _table(columns: dict[str, Sequence[object]], words: Sequence[str] = ()) -> Table:
    """Columns with nothing in them are left out."""
    cells = {heading: list(map(str, column)) for heading, column in columns.items()}
    cells = {heading: column for heading, column in cells.items() if set(column) - {"", ABSENT}}
    rows = list(zip(*cells.values(), strict=True))
    return Table(list(cells), [heading in words for heading in cells], rows)


def rounds(result: OpfResult) -> Table:
    each, unit = result.relaxation.rounds, cost_unit(result)
    columns: dict[str, Sequence[object]] = {
        "Round": range(1, len(each) + 1),
        "Step": [one.step for one in each],
        f"Bound, {unit}": [bound(one.lower_bound) for one in each],
        f"Penalized bound, {unit}": [bound(one.penalized_bound) for one in each],
        "Mismatch, MVA": [brief(one.max_mismatch_mva) for one in each],
        "Raised buses": [len(one.raised) or ABSENT for one in each],
        "Seconds": [number(one.seconds) for one in each],
    }
    return _table(columns, ["Step"])


def binding(result: OpfResult) -> Table:
    rows = sorted(result.binding, key=lambda row: _ELEMENTS.index(row["element"]))
    names = {element: _names(result.network, element) for element in _ELEMENTS}
    digits = [4 if row["unit"] == "pu" else 2 for row in rows]
    columns: dict[str, Sequence[object]] = {
        "Equipment": [row["label"] for row in rows],
        "Name": [names[row["element"]][row["row"] - 1] for row in rows],
        "Limit": [_limit(row["limit"]) for row in rows],
        "Value": [number(row["value"], d) for row, d in zip(rows, digits, strict=True)],
        "Bound": [number(row["bound"], d) for row, d in zip(rows, digits, strict=True)],
        "Unit": [row["unit"] for row in rows],
    }
    return _table(columns, ["Equipment", "Name", "Limit", "Unit"])


def diagnosis(result: OpfResult) -> Table:
    """Nothing is rounded: a smaller amount might not be enough."""
    rows = result.diagnosis
    columns: dict[str, Sequence[object]] = {
        "Limit": [row["constraint"] for row in rows],
        "At": [row["at"] for row in rows],
        "Given": [f"{row['limit']:z,.12g}" for row in rows],
        "Relaxed": [f"{row['relaxed']:z,.12g}" for row in rows],
        "By": [f"{row['relax_by']:,.12g}" for row in rows],
        "Unit": [row["unit"] for row in rows],
    }
    return _table(columns, ["Limit", "At", "Unit"])


def generators(result: OpfResult) -> Table:
    rows, given = result.gen, result.network.gen
    columns: dict[str, Sequence[object]] = {
        "Row": range(1, len(rows) + 1),
        "Bus": [row["bus"] for row in rows],
        "Name": _names(result.network, "gen"),
        "P, MW": [number(row["pg_mw"]) for row in rows],
        "Q, MVAr": [number(row["qg_mvar"]) for row in rows],
        "P min": _finite(given[:, Gen.PMIN]),
        "P max": _finite(given[:, Gen.PMAX]),
        "Q min": _finite(given[:, Gen.QMIN]),
        "Q max": _finite(given[:, Gen.QMAX]),
        "State": _states(result, "gen"),
    }
    return _table(columns, ["Name", "State"])


def buses(result: OpfResult) -> Table:
    rows, given = result.bus, result.network.bus
    columns: dict[str, Sequence[object]] = {
        "Bus": [row["id"] for row in rows],
        "Name": _names(result.network, "bus"),
        "Voltage, pu": [number(row["vm"], 4) for row in rows],
        "Angle, deg": [number(row["va_deg"]) for row in rows],
        f"Price, {price_unit(result)}": [number(row["lam_p"], 3) for row in rows],
        "Load, MW": [number(load) for load in given[:, Bus.PD]],
        "Load, MVAr": [number(load) for load in given[:, Bus.QD]],
        "State": _states(result, "bus"),
    }
    return _table(columns, ["Name", "State"])


def flows(result: OpfResult, element: str) -> Table:
    """The branches, or the DC lines."""
    rows = getattr(result, element)
    columns: dict[str, Sequence[object]] = {
        "Row": range(1, len(rows) + 1),
        "From": [row["from"] for row in rows],
        "To": [row["to"] for row in rows],
        "Name": _names(result.network, element),
        "From, MW": [number(row["pf_mw"]) for row in rows],
        "From, MVAr": [number(row["qf_mvar"]) for row in rows],
        "To, MW": [number(row["pt_mw"]) for row in rows],
        "To, MVAr": [number(row["qt_mvar"]) for row in rows],
        "Loading, %": _loadings(result) if element == "branch" else [],
        "State": _states(result, element),
    }
    return _table(columns, ["Name", "State"])


def _loadings(result: OpfResult) -> list[str]:
    network = result.network
    vm = {row["id"]: row["vm"] if network.current_limits else 1.0 for row in result.bus}

    def through(row: dict, end: str) -> float:
        return hypot(row[f"p{end[0]}_mw"], row[f"q{end[0]}_mvar"]) / (vm[row[end]] or 1.0)

    return [
        number(100 * max(through(row, "from"), through(row, "to")) / rating, 1)
        if row["in_service"] and 0 < rating < np.inf
        else ABSENT
        for row, rating in zip(result.branch, network.branch[:, Branch.RATE_A], strict=True)
    ]


def _limit(name: str) -> str:
    return _LIMITS.get(name, name.replace("_", " "))


def _finite(values: np.ndarray) -> list[str]:
    return [number(value, 1) if isfinite(value) else ABSENT for value in values.tolist()]


def _states(result: OpfResult, element: str) -> list[str]:
    reached: dict[int, list[str]] = defaultdict(list)
    for row in result.binding:
        if row["element"] == element:
            reached[row["row"]].append(_limit(row["limit"]))
    return [
        ", ".join(reached[place]) if row["in_service"] else "out of service"
        for place, row in enumerate(getattr(result, element), 1)
    ]


def _names(network: Network, element: str) -> list[str]:
    """The case's name for each row of a table, or empty text."""
    table = getattr(network, element)
    count = 0 if table is None else len(table)
    cells = np.array(network.extra.get(f"{element}_name", ()), dtype=object)
    if cells.size != count:
        return [""] * count
    return [cell.strip() if isinstance(cell, str) else "" for cell in cells.ravel()]
