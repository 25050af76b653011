"""Every constraint that a dispatch breaks, in the user's names and units."""

from collections.abc import Callable, Iterator

import numpy as np

from polyopf.opf.given.point import OperatingPoint
from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.limits import Row, quantities, unit_size

Violation = tuple[float, Row]
"""Its size per unit or in radians, and its `constraint`, `by`, `unit`, `value` and `limit`."""

_LIMIT_NAMES = {
    "flow_from": " RATE_A at the from end",
    "flow_to": " RATE_A at the to end",
    "current_from": " current at the from end",
    "current_to": " current at the to end",
    "capability": "",  # the label says which curve it is
}


def violations(
    grid: Grid, point: OperatingPoint, dispatch: Dispatch, tolerance: float
) -> list[Violation]:
    """What is broken by more than the tolerance, worst first. `dispatch` is the `point`'s."""
    found = [*_equations(grid, point, dispatch, tolerance), *_limits(grid, dispatch, tolerance)]
    worst: dict[str, Violation] = {}  # a net has one rating for all the ends of a branch
    for size, entry in sorted(found, key=lambda each: -each[0]):
        worst.setdefault(entry["constraint"], (size, entry))
    return list(worst.values())


def imbalances(grid: Grid, dispatch: Dispatch) -> np.ndarray:
    """Each bus's complex generation less all that leaves it, per unit."""
    return check.surplus(grid, dispatch, *check.distributed_flows(grid, dispatch))


def _limits(grid: Grid, dispatch: Dispatch, tolerance: float) -> Iterator[Violation]:
    """The broken limits of voltages, outputs, flows and angles."""
    for quantity in quantities(grid, dispatch):
        excess = -quantity.slack
        for index in np.flatnonzero(excess > tolerance).tolist():
            entry = quantity.entry(grid, index)
            prefix = "net_" if grid.origin.is_net else ""
            value, limit, unit = (entry[prefix + key] for key in ("value", "bound", "unit"))
            name = _LIMIT_NAMES.get(entry["limit"], " " + entry["limit"].upper())
            if entry.get("net_column"):
                name = " " + entry["net_column"]
            yield float(excess[index]), _entry(entry["label"] + name, value, limit, unit)


def _equations(
    grid: Grid, point: OperatingPoint, dispatch: Dispatch, tolerance: float
) -> Iterator[Violation]:
    """The quantities that are not zero and should be, such as the imbalance of a bus."""
    buses = grid.buses
    branches = grid.branches
    couplings = grid.couplings
    origin = grid.origin
    voltage = dispatch.voltage

    def bus(index: int) -> str:
        return origin.label("bus", buses.row[index]) if origin.is_net else f"bus {buses.id[index]}"

    def branch(index: int) -> str:
        row = branches.row[index]
        return (
            origin.label("branch", row)
            if origin.is_net
            else branches[np.array([index])].labels()[0]
        )

    def coupling(index: int) -> str:
        unit = couplings.unit[index]
        if origin.is_net and grid.units.kind[unit] == UnitKind.DC_FROM:
            return origin.label("dcline", grid.units.row[unit]) + " losses"
        return couplings.labels[index]

    surplus = imbalances(grid, dispatch)
    turned = np.angle(voltage * np.exp(-1j * buses.va)) * buses.is_reference
    drop = np.abs(voltage[branches.from_bus] / branches.ratio - voltage[branches.to_bus])
    coupled = couplings.matrix @ dispatch.outputs - couplings.upper
    idle = np.nan_to_num(point.tables["gen"][:, 1:]) / grid.base_mva
    idle[grid.units.row[grid.units.kind == UnitKind.GENERATOR]] = 0

    residuals: list[tuple[np.ndarray, str, Callable[[int], str]]] = [
        (surplus.real, "MW", lambda k: f"{bus(k)} P balance"),
        (surplus.imag, "MVAr", lambda k: f"{bus(k)} Q balance"),
        (turned, "deg", lambda k: f"{bus(k)} reference angle"),
        (drop * (branches.impedance == 0), "pu", lambda k: f"{branch(k)} voltage drop"),
        (np.where(couplings.lower == couplings.upper, coupled, 0), "MVA", coupling),
        (idle[:, 0], "MW", lambda k: f"gen {k + 1} P while out of service"),
        (idle[:, 1], "MVAr", lambda k: f"gen {k + 1} Q while out of service"),
    ]
    for residual, unit, name in residuals:
        for index in np.flatnonzero(np.abs(residual) > tolerance).tolist():
            value = float(residual[index])
            yield abs(value), _entry(name(index), value * unit_size(grid, unit), 0.0, unit)


def _entry(constraint: str, value: float, limit: float, unit: str) -> Row:
    by = abs(value - limit)
    return {"constraint": constraint, "by": by, "unit": unit, "value": value, "limit": limit}
