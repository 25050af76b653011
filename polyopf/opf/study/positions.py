"""The chosen positions, in a result's rows and in the source's own columns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from math import isclose
from typing import Any

from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.controls import Positions
from polyopf.opf.network.columns import Bus
from polyopf.opf.network.devices import Device, Place
from polyopf.opf.network.origin import OpenLine, Origin
from polyopf.opf.study.banks import bank_steps

Rows = list[dict[str, Any]]

FIELDS = {
    ("tap", "branch"): "tap",
    ("shift", "branch"): "shift",
    ("shunt", "bus"): "bs",
    ("on", "gen"): "running",
    ("on", "branch"): "closed",
}
"""The field of `Positions` for the `control` and the `element` of a result's row."""

# A continuous setting has moved if it differs by more than a local solve's last digits.
_SAME_POSITION = 1e-6


def control_rows(grid: Grid, dispatch: Dispatch | None) -> Rows:
    """For each control: `control`, `element`, `row`, `label`, `given`, `value` and `source`.

    A switch is 1 if closed, and a generator 1 if it runs. Rows count from 1. `source` lists the
    cells of a net or a PSS/E file that hold the position: `table`, `index`, `column`, `given` and
    `value`.
    """
    origin = grid.origin
    given = Positions.of(grid.given or grid.network)
    chosen = grid.positions(dispatch) if dispatch else None
    names = {field: key for key, field in FIELDS.items()}
    devices = defaultdict(list)
    for device in origin.devices:
        if device.is_moving:
            devices[device.place].append(device)
    found = []
    for name, row in grid.controls.places:
        control, table = names[name]
        label = origin.label(table, row)
        if table == "bus" and not origin.is_net:
            label = f"bus {grid.network.bus[row, Bus.BUS_I]:.0f}"
        before = float(getattr(given, name)[row])
        value = float(getattr(chosen, name)[row]) if chosen else None
        if control == "on":
            value = value and float(round(value))
            source = _status_cells(origin, (table, row), bool(before), value)
        else:
            source = _device_cells(devices[name, row], before, value)
        entry = {"control": control, "element": table, "row": row + 1, "label": label}
        found.append(entry | {"given": before, "value": value, "source": source})
    return found


def _cell(table: str, index: int | str, column: str, given: Any, value: Any) -> dict[str, Any]:
    return {"table": table, "index": index, "column": column, "given": given, "value": value}


def _device_cells(devices: Sequence[Device], given: float, value: float | None) -> Rows:
    """The positions at which some devices make one setting. None where no position does."""
    positions: Sequence[float | None] = [None] * len(devices)
    if value is not None and devices:
        change = value / given if devices[0].setting == "tap" else value - given
        if len(devices) > 1:
            steps = bank_steps(devices).items()
            ways = (way for total, way in steps if abs(total - change) < _SAME_POSITION)
            positions = next(ways, positions)
        elif (
            min(devices[0].changes) - _SAME_POSITION
            < change
            < max(devices[0].changes) + _SAME_POSITION
        ):
            positions = [devices[0].position(change)]
    pairs = zip(devices, positions, strict=True)
    return [_cell(x.table, x.index, x.column, x.given, position) for x, position in pairs]


def _status_cells(origin: Origin, place: Place, given: bool, value: float | None) -> Rows:
    """A net's element is in service or not. A line that closes also needs its switches closed."""
    if (element := origin.element(*place)) is None:
        return []
    is_on = None if value is None else bool(value)
    line = OpenLine(given, ())
    if place[0] == "branch":
        line = origin.open_lines.get(place[1], line)
    return [
        _cell(element.kind, element.index, "in_service", line.in_service, is_on),
        *(_cell("switch", index, "closed", False, is_on) for index in line.switches),
    ]


def has_moved(control: dict[str, Any]) -> bool:
    """Whether one of a result's `controls` is not where the case has it."""
    value = control["value"]
    return value is not None and not isclose(value, control["given"], abs_tol=_SAME_POSITION)


def moves(controls: Rows, every: bool = False) -> list[tuple[str, str, str, str]]:
    """For each control that moved, or for `every` one: its element, what it is, from and to."""
    found = []
    for each in controls if every else filter(has_moved, controls):
        ends = each["given"], each["value"]
        if each["control"] == "on":
            words = ("off", "on") if each["element"] == "gen" else ("open", "closed")
            found.append((each["label"], "status", words[int(ends[0])], words[int(ends[1])]))
        elif each["source"] and all(cell["value"] is not None for cell in each["source"]):
            found += [
                (f"{x['table']} {x['index']}", x["column"], *_figures(x["given"], x["value"]))
                for x in each["source"]
                if every or x["given"] != x["value"]
            ]
        else:
            what = {"tap": "tap", "shift": "shift, deg", "shunt": "shunt, MVAr"}[each["control"]]
            found.append((each["label"], what, *_figures(*ends)))
    return found


def _figures(given: float, value: float) -> tuple[str, str]:
    return f"{given:z.6g}", f"{round(value, 6):z.6g}"
