"""A dispatch beside each limit of its case, in the user's names and units."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isclose
from typing import Any

import numpy as np

from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.check import currents, distributed_flows
from polyopf.opf.grid.equipment import UnitKind

Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Equipment:
    """The table, the row (from 0) and the label of each piece; for units, also their `kinds`."""

    tables: Sequence[str]
    rows: np.ndarray
    labels: Sequence[str]
    kinds: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Quantity:
    """One quantity of some equipment: its `values` and their limits, per unit or in radians.

    `names` are those of the lower and the upper limit, and `unit` is the one to show.
    """

    equipment: Equipment
    names: tuple[str, str]
    unit: str
    values: np.ndarray
    lower: np.ndarray | float
    upper: np.ndarray

    @property
    def slack(self) -> np.ndarray:
        """How far each value is inside its nearer limit; negative outside."""
        return np.minimum(self.upper - self.values, self.values - self.lower)

    def entry(self, grid: Grid, index: int) -> Row:
        """One value and its nearer limit, with the fields of an entry of `OpfResult.binding`."""
        equipment = self.equipment
        value = self.values[index]
        lower = np.broadcast_to(self.lower, self.values.shape)[index]
        upper = self.upper[index]
        at_upper = bool(upper - value < value - lower)
        scale = unit_size(grid, self.unit)
        entry = {
            "element": equipment.tables[index],
            "row": int(equipment.rows[index]) + 1,
            "label": equipment.labels[index],
            "limit": self.names[at_upper],
            "value": float(value * scale),
            "bound": float((upper if at_upper else lower) * scale),
            "unit": self.unit,
        }
        if not grid.origin.is_net:
            return entry
        kind = None if equipment.kinds is None else equipment.kinds[index]
        return entry | _in_net_terms(grid, entry, kind)


def unit_size(grid: Grid, unit: str) -> float:
    """One per unit, or one radian, in `unit`: pu, deg, MW, MVAr or MVA."""
    return {"pu": 1.0, "deg": 180 / np.pi}.get(unit, grid.base_mva)


def quantities(grid: Grid, dispatch: Dispatch) -> list[Quantity]:
    """Every quantity that a case limits. An angle without limits has them at half a turn."""
    buses = grid.buses
    branches = grid.branches
    units = grid.units
    couplings = grid.couplings
    at_from, at_to = distributed_flows(grid, dispatch)
    current = currents(grid, dispatch.voltage, at_from, at_to)
    most_current = branches.max_current.T
    offset, half = branches.angle_offsets(branches.angles(dispatch.voltage))
    angle = branches.angmin + half + offset
    curves = np.flatnonzero(couplings.lower < couplings.upper)
    on_curves = (couplings.matrix @ dispatch.outputs)[curves]

    tables = ["gen" if kind == UnitKind.GENERATOR else "dcline" for kind in units.kind.tolist()]
    bus = Equipment(["bus"] * len(buses), buses.row, [f"bus {n}" for n in buses.id.tolist()])
    unit = Equipment(tables, units.row, units.labels(), units.kind)
    branch = Equipment(["branch"] * len(branches), branches.row, branches.labels())
    curve = Equipment(
        ["gen"] * len(curves),
        units.row[couplings.unit[curves]],
        [couplings.labels[each] for each in curves],
    )
    return [
        Quantity(bus, ("vmin", "vmax"), "pu", np.abs(dispatch.voltage), buses.vmin, buses.vmax),
        Quantity(unit, ("pmin", "pmax"), "MW", dispatch.output.real, units.pmin, units.pmax),
        Quantity(unit, ("qmin", "qmax"), "MVAr", dispatch.output.imag, units.qmin, units.qmax),
        Quantity(curve, ("", "capability"), "MVA", on_curves, -np.inf, couplings.upper[curves]),
        Quantity(branch, ("", "flow_from"), "MVA", np.abs(at_from), -np.inf, branches.rating),
        Quantity(branch, ("", "flow_to"), "MVA", np.abs(at_to), -np.inf, branches.rating),
        Quantity(branch, ("", "current_from"), "pu", current[0], -np.inf, most_current[0]),
        Quantity(branch, ("", "current_to"), "pu", current[1], -np.inf, most_current[1]),
        Quantity(branch, ("angmin", "angmax"), "deg", angle, branches.angmin, branches.angmax),
    ]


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
