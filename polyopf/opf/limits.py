"""A dispatch beside each limit of its case, in the user's names and units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import isclose
from typing import Any

import numpy as np

from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.check import currents, distributed_flows
from polyopf.opf.grid.equipment import UnitKind

Row = dict[str, Any]

LimitPrices = Mapping[tuple[str, str], np.ndarray]
"""By table and quantity, for each row of the case: what raising the limit that holds the quantity
by one per unit or radian would save. It is positive at an upper limit, and negative at a lower."""

_DC_ENDS: dict[Any, str] = {UnitKind.DC_FROM: "from end ", UnitKind.DC_TO: "to end "}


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

    `name` is the quantity's in the rows of a model, and `limits` are the names of its lower and
    its upper limit. `unit` is the one to show.
    """

    equipment: Equipment
    name: str
    limits: tuple[str, str]
    unit: str
    values: np.ndarray
    lower: np.ndarray | float
    upper: np.ndarray

    @property
    def slack(self) -> np.ndarray:
        """How far each value is inside its nearer limit; negative outside."""
        return np.minimum(self.upper - self.values, self.values - self.lower)

    def entry(self, grid: Grid, index: int, prices: LimitPrices | None = None) -> Row:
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
            "limit": self.limits[at_upper],
            "value": float(value * scale),
            "bound": float((upper if at_upper else lower) * scale),
            "unit": self.unit,
            "price": None,
        }
        kind = None if equipment.kinds is None else equipment.kinds[index]
        if prices is not None:
            known = prices.get((equipment.tables[index], _DC_ENDS.get(kind, "") + self.name))
            price = 0.0 if known is None else float(known[equipment.rows[index]])
            entry["price"] = max(price if at_upper else -price, 0.0) / scale + 0.0
        return entry | _in_net_terms(grid, entry, kind) if grid.origin.is_net else entry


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
    magnitude = np.abs(dispatch.voltage)
    output = dispatch.output
    found = [
        Quantity(bus, "voltage", ("vmin", "vmax"), "pu", magnitude, buses.vmin, buses.vmax),
        Quantity(unit, "P", ("pmin", "pmax"), "MW", output.real, units.pmin, units.pmax),
        Quantity(unit, "Q", ("qmin", "qmax"), "MVAr", output.imag, units.qmin, units.qmax),
    ]
    for equipment, name, limit, symbol, values, upper in (
        (curve, "capability", "capability", "MVA", on_curves, couplings.upper[curves]),
        (branch, "flow at from end", "flow_from", "MVA", np.abs(at_from), branches.rating),
        (branch, "flow at to end", "flow_to", "MVA", np.abs(at_to), branches.rating),
        (branch, "current at from end", "current_from", "pu", current[0], most_current[0]),
        (branch, "current at to end", "current_to", "pu", current[1], most_current[1]),
    ):
        found.append(Quantity(equipment, name, ("", limit), symbol, values, -np.inf, upper))
    arc = branches.angmin, branches.angmax
    return [*found, Quantity(branch, "angle", ("angmin", "angmax"), "deg", angle, *arc)]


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
        return fields | {f"net_{key}": entry[key] for key in ("value", "bound", "unit", "price")}
    # The network may have been edited since it was read.
    is_as_read = isclose(limit.value, bound / limit.scale, abs_tol=1e-6)
    return fields | {
        "net_value": entry["value"] * factor / limit.scale + 0.0,
        "net_bound": limit.value if is_as_read else bound / limit.scale,
        "net_unit": limit.unit,
        "net_price": entry["price"] and entry["price"] * abs(limit.scale / factor),
    }
