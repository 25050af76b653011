"""The amounts by which limits give, in the case's own units, rows and names."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from math import ceil, degrees, floor, log10
from typing import Any

import numpy as np

from polyopf.model.tolerances import FEASIBILITY
from polyopf.opf.components.records import RowBlock
from polyopf.opf.diagnosis.limits import LOADS, Amounts, Key, Slacks, key_of
from polyopf.opf.files.fields import avoid_dispatchable_loads
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus, DcLine, Gen
from polyopf.opf.network.origin import Origin

# Limits that give exactly enough leave a single dispatch, which no solver would find again. So each
# gives this much more, per unit or in radians; but a small amount grows by no more than this share.
_MARGIN, _MARGIN_SHARE = 1e-4, 0.05
_DIGITS = 14

_COLUMNS: dict[str, type[IntEnum]] = {"bus": Bus, "gen": Gen, "branch": Branch, "dcline": DcLine}
_WORDS = {"RATE_A": "rating", "QC1MIN": "QC1MIN and QC2MIN", "QC1MAX": "QC1MAX and QC2MAX"}
_LOAD_WORDS = {"PD": "load p_mw", "QD": "load q_mvar"}


@dataclass(frozen=True)
class Change:
    """The cell in this `row`, counted from 0, goes from `old` to `new`, in its table's units.

    A limit of an added component is in no table. It has a `name`.
    """

    key: Key
    row: int
    old: float
    new: float
    name: str | None = None


def changes_of(
    network: Network, own: Sequence[RowBlock], slacks: Slacks, amounts: Amounts, exact_loads: bool
) -> list[Change]:
    """The amounts with a margin, rounded up; the weightiest first."""
    found = list(_own_changes(own, amounts))
    for key, amount in amounts.items():
        if key[0] not in _COLUMNS or key[1] not in _COLUMNS[key[0]].__members__:
            continue
        scale = _unit(network, key)[1]
        for row in np.flatnonzero(amount).tolist():
            old = float(getattr(network, key[0])[row, _COLUMNS[key[0]][key[1]]])
            most = FEASIBILITY / 100 if exact_loads and key in LOADS else _MARGIN
            margin = min(most, _MARGIN_SHARE * amount[row]) * scale
            step = _rounded_up(amount[row] * scale + margin, margin)
            sign = -np.sign(old) if key in LOADS else -1 if "MIN" in key[1] else 1
            # Where room is limited, it ends at zero.
            new = 0.0 if step >= slacks.room[key][row] * scale else _tidy(old + sign * step)
            found.append(Change(key, row, old, new))
    return sorted(found, key=lambda x: -slacks.weight[x.key][x.row] * amounts[x.key][x.row])


def _own_changes(own: Sequence[RowBlock], amounts: Amounts) -> Iterator[Change]:
    """The changes of added components' limits, in the units in which those were given."""
    for rows in own:
        assert rows.limits is not None
        for side in rows.sides:
            key = key_of(rows, side)
            amount = amounts[key][rows.elements.rows]
            for k in np.flatnonzero(amount).tolist():
                margin = min(_MARGIN, _MARGIN_SHARE * amount[k])
                scale = rows.limits.scale[k]
                step = _rounded_up((amount[k] + margin) / scale, margin / scale)
                old = float(rows.limits.limit[k])
                new = _tidy(old + step if side == "max" else old - step)
                yield Change(key, int(rows.elements.rows[k]), old, new, rows.labels[k])


def relaxed(network: Network, changes: list[Change]) -> Network:
    """The network with those of the changes that are in its tables."""
    changes = [change for change in changes if change.name is None]
    tables: dict[str, Any] = {each.key[0]: getattr(network, each.key[0]) for each in changes}
    tables = {name: table.copy() for name, table in tables.items()}
    for change in changes:
        (name, column), table = change.key, tables[change.key[0]]
        table[change.row, _COLUMNS[name][column]] = change.new
        if column.startswith("QC1"):
            table[change.row, Gen[column.replace("1", "2")]] += change.new - change.old
        if change.key == ("gen", "PMAX"):
            table[[change.row]] = avoid_dispatchable_loads(table[[change.row]])
    return replace(network, **tables)


def entries(network: Network, changes: list[Change]) -> list[dict[str, Any]]:
    """One for each limit of the source, which may stand behind several cells."""
    found: dict[str, dict[str, Any]] = {}
    for change in changes:
        for name, place, old, new, unit in _in_source(network, change):
            by = round(abs(new - old), _DIGITS - 2 - floor(log10(max(abs(old), abs(new)))))
            entry = {"constraint": name, "relax_by": by, "unit": unit}
            entry |= {"limit": old, "relaxed": new, "at": place}
            # A set point that must give both ways has two entries.
            known = found.setdefault(f"{name} {new > old}", entry)
            if entry["relax_by"] > known["relax_by"]:
                known |= entry
    return list(found.values())


def _in_source(network: Network, change: Change) -> Iterator[tuple[str, str, float, float, str]]:
    """The name, place, old and new value, and unit of each limit of the source that must give."""
    if change.name is not None:
        yield change.name, "", change.old, change.new, ""
        return
    table, column = change.key
    origin = network.origin or Origin()
    behind = origin.limits.get((table, change.row, column), [])
    # A network that was edited since it was read has limits of its own.
    if not any(np.isclose(limit.value * limit.scale, change.old) for limit in behind):
        words = _WORDS | _LOAD_WORDS if origin.is_net else _WORDS
        name = f"{origin.label(table, change.row)} {words.get(column, column)}"
        yield name, _place(network, change), change.old, change.new, _unit(network, change.key)[0]
        return
    for limit in behind:
        step = change.new / limit.scale - limit.value
        if step * limit.scale * (change.new - change.old) > 0:
            if abs(limit.scale) != 1:
                step = np.sign(step) * _rounded_up(abs(step), abs(step) * _MARGIN)
            yield (
                str(limit),
                limit.element.place,
                limit.value,
                _tidy(limit.value + step),
                limit.unit,
            )


def _place(network: Network, change: Change) -> str:
    """The bus or buses of the row that changes, by the source's numbers."""
    name = change.key[0]
    origin = network.origin or Origin()
    inside = origin.auxiliary.get(change.row) if name == "bus" else None
    if element := inside or origin.element(name, change.row):
        return element.place
    row = getattr(network, name)[change.row]
    return f"bus {row[0]:.0f}" if name in ("bus", "gen") else f"buses {row[0]:.0f}-{row[1]:.0f}"


def _unit(network: Network, key: Key) -> tuple[str, float]:
    """A column's unit, and how many of it make a per unit or a radian."""
    powers = {"P": "MW", "Q": "MVAr", "R": "MVA"}
    if (letter := key[1][0]) in powers:
        return powers[letter], network.base_mva
    return ("pu", 1.0) if letter == "V" else ("deg", degrees(1))


def _rounded_up(value: float, within: float) -> float:
    step = 10.0 ** floor(log10(within))
    return ceil(value / step) * step


def _tidy(value: float) -> float:
    """Without the last digits of binary arithmetic."""
    return float(f"{value:.{_DIGITS}g}")
