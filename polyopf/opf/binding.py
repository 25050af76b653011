"""The limits that a dispatch has reached."""

from math import isclose
from typing import Any

import numpy as np

from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.check import currents, distributed_flows
from polyopf.opf.grid.equipment import UnitKind

# An interior-point method stops short of the limits that hold it; per unit or radians.
BINDING_DISTANCE = 1e-4

Row = dict[str, Any]


def binding_limits(grid: Grid, dispatch: Dispatch) -> list[Row]:
    """The limits that a dispatch has reached, leaving out equal limits, which always bind.

    Each has `element` (bus, gen, branch or dcline), its `row` counted from 1, a `label`, the name
    of the `limit`, and `value` and `bound` in its `unit`. For a pandapower net the label is the
    net's name for the element, and the fields that start with `net_` are in the net's terms.
    """
    buses = grid.buses
    branches = grid.branches
    units = grid.units
    couplings = grid.couplings
    at_from, at_to = distributed_flows(grid, dispatch)
    current = currents(grid, dispatch.voltage, at_from, at_to)
    offset, half = branches.angle_offsets(branches.angles(dispatch.voltage))
    angle = branches.angmin + half + offset
    # 180 degrees is where a range without a limit ends.
    angmin = np.where(branches.angmin > -np.pi, branches.angmin, -np.inf)
    angmax = np.where(branches.angmax < np.pi, branches.angmax, np.inf)

    # For each kind of equipment: the table, the row and the label of each piece.
    kinds = ["gen" if kind == UnitKind.GENERATOR else "dcline" for kind in units.kind.tolist()]
    bus = ["bus"] * len(buses), buses.row, [f"bus {number}" for number in buses.id.tolist()]
    unit = kinds, units.row, units.labels()
    branch = ["branch"] * len(branches), branches.row, branches.labels()
    curve = ["gen"] * len(couplings.unit), units.row[couplings.unit], list(couplings.labels)
    coupled = couplings.matrix @ dispatch.outputs
    scales = {"pu": 1.0, "deg": 180 / np.pi} | dict.fromkeys(("MW", "MVAr", "MVA"), grid.base_mva)

    found = []
    for equipment, names, symbol, values, lower, upper in (
        (bus, ("vmin", "vmax"), "pu", np.abs(dispatch.voltage), buses.vmin, buses.vmax),
        (unit, ("pmin", "pmax"), "MW", dispatch.output.real, units.pmin, units.pmax),
        (unit, ("qmin", "qmax"), "MVAr", dispatch.output.imag, units.qmin, units.qmax),
        (curve, ("", "capability"), "MVA", coupled, couplings.lower, couplings.upper),
        (branch, ("", "flow_from"), "MVA", np.abs(at_from), -np.inf, branches.rating),
        (branch, ("", "flow_to"), "MVA", np.abs(at_to), -np.inf, branches.rating),
        (branch, ("", "current_from"), "pu", current[0], -np.inf, branches.max_current[:, 0]),
        (branch, ("", "current_to"), "pu", current[1], -np.inf, branches.max_current[:, 1]),
        (branch, ("angmin", "angmax"), "deg", angle, angmin, angmax),
    ):
        tables, rows, labels = equipment
        at_upper = upper - values < values - lower
        bound = np.where(at_upper, upper, lower)
        reached = np.minimum(upper - values, values - lower) <= BINDING_DISTANCE
        for i in np.flatnonzero(reached & (lower < upper)).tolist():
            entry = {
                "element": tables[i],
                "row": int(rows[i]) + 1,
                "label": labels[i],
                "limit": names[int(at_upper[i])],
                "value": float(values[i] * scales[symbol]),
                "bound": float(bound[i] * scales[symbol]),
                "unit": symbol,
            }
            if grid.origin.is_net:
                entry |= _in_net_terms(grid, entry, units.kind[i] if equipment is unit else None)
            found.append(entry)
    return found


def _column(limit: str, kind: UnitKind | None, base_mva: float) -> tuple[str, float]:
    """The network's column that sets a limit, and the factor from the limit's unit to its own."""
    if limit.startswith("current"):
        return "RATE_A", base_mva
    if kind in (UnitKind.DC_FROM, UnitKind.DC_TO) and limit.startswith("q"):
        return limit.upper() + ("F" if kind == UnitKind.DC_FROM else "T"), 1.0
    if kind == UnitKind.DC_FROM:  # it injects minus what it sends
        return ("PMAX" if limit == "pmin" else "PMIN"), -1.0
    return limit.upper(), 1.0


def _in_net_terms(grid: Grid, entry: Row, kind: UnitKind | None) -> Row:
    """The `label` and the `net_` fields of an entry. `kind` is that of its unit, if it has one.

    A limit that is in no column of the net, such as one that was added later, keeps its figures.
    """
    table = entry["element"]
    row = entry["row"] - 1
    column, factor = _column(entry["limit"], kind, grid.base_mva)
    bound = entry["bound"] * factor
    behind = grid.origin.limits.get((table, row, column), [])
    limit = min(behind, key=lambda each: abs(each.value * each.scale - bound), default=None)
    element = limit.element if limit else grid.origin.element(table, row)
    fields = {
        "label": str(element or grid.origin.label(table, row)),
        "net_table": element and element.kind,
        "net_index": element and element.index,
        "net_column": limit and limit.column,
    }
    if limit is None:
        return fields | {f"net_{key}": entry[key] for key in ("value", "bound", "unit")}
    # The network may have been edited since it was read.
    is_as_read = isclose(limit.value, bound / limit.scale, abs_tol=1e-6)
    return fields | {
        "net_value": entry["value"] * factor / limit.scale + 0.0,
        "net_bound": limit.value if is_as_read else bound / limit.scale,
        "net_unit": limit.unit,
    }
