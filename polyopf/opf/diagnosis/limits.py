"""The limits of a case that may give, and the price of each. A bus's load counts as one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polyopf.opf.components.records import RowBlock
from polyopf.opf.components.state import State
from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Bus, DcLine, Gen

# A per unit of voltage, or a radian, weighs as much as this many average loads. Much less, and
# voltages would give all over the network to save a little loss.
_VOLTAGE_WEIGHT = 20.0
# A limit of 0 says what equipment is: a condenser has no turbine, and a generator is no load.
_ZERO_WEIGHT = 3.0
# A limit that the user added is the likeliest cause, if the case was feasible without it.
_OWN_WEIGHT = 0.5
# Load is the last resort, for what no limit can mend.
_LOAD_WEIGHT = 50.0
# Of limits that would serve equally well, the first is taken, and not a little of each.
_TIE_BREAK = 1e-2
_ZERO = 1e-9

Key = tuple[str, str]
"""A table and a column. A capability curve goes by its first column, and an added component's
limit by its quantity and side."""

Amounts = dict[Key, np.ndarray]
"""Per unit or in radians, for each row of the table."""

OUTPUT_LIMITS: list[tuple[Key, UnitKind, str]] = [
    *((("gen", name.upper()), UnitKind.GENERATOR, name) for name in ("pmin", "pmax")),
    *((("gen", name.upper()), UnitKind.GENERATOR, name) for name in ("qmin", "qmax")),
    *((("dcline", f"{name.upper()}F"), UnitKind.DC_FROM, name) for name in ("qmin", "qmax")),
    *((("dcline", f"{name.upper()}T"), UnitKind.DC_TO, name) for name in ("qmin", "qmax")),
    (("dcline", "PMAX"), UnitKind.DC_FROM, "pmin"),
    (("dcline", "PMIN"), UnitKind.DC_FROM, "pmax"),
    (("dcline", "PMIN"), UnitKind.DC_TO, "pmin"),
    (("dcline", "PMAX"), UnitKind.DC_TO, "pmax"),
]
"""Each column, with the kind of unit and the limit of its injection that the column sets."""

LOADS: tuple[Key, Key] = ("bus", "PD"), ("bus", "QD")


@dataclass(frozen=True, eq=False)
class Slacks:
    """Each limit may give by up to its `room`, at the price `weight` per unit."""

    weight: Amounts
    room: Amounts

    @staticmethod
    def of(network: Network, own: Sequence[RowBlock] = ()) -> Slacks:
        """Those of a network's limits, and of the `own` limits of added components."""
        counts = {name: len(getattr(network, name)) for name in ("bus", "gen", "branch")}
        counts["dcline"] = 0 if network.dcline is None else len(network.dcline)
        keys = [key for key, _, _ in OUTPUT_LIMITS] + [*LOADS, ("bus", "VMIN"), ("bus", "VMAX")]
        keys += [("gen", "QC1MIN"), ("gen", "QC1MAX")]
        keys += [("branch", column) for column in ("RATE_A", "ANGMIN", "ANGMAX")]
        weight = {key: 1 + _TIE_BREAK * np.linspace(0, 1, counts[key[0]]) for key in keys}
        room = {key: np.full(counts[key[0]], np.inf) for key in keys}

        loads = np.abs(np.nan_to_num(network.bus[:, [Bus.PD, Bus.QD]])) / network.base_mva
        for key, load in zip(LOADS, loads.T, strict=True):
            room[key] = load
            weight[key] *= _LOAD_WEIGHT
        sizes = np.hypot(*loads.T)
        average = sizes[sizes > 0].mean() if sizes.any() else 1.0
        for key in keys:
            if key[1] in ("VMIN", "VMAX", "ANGMIN", "ANGMAX"):
                weight[key] *= _VOLTAGE_WEIGHT * average
        room["bus", "VMIN"] = np.maximum(network.bus[:, Bus.VMIN], 0)
        _restrict_outputs(network, weight, room)
        for key, count in _own_counts(own).items():
            weight[key] = _OWN_WEIGHT * (1 + _TIE_BREAK * np.linspace(0, 1, count))
            room[key] = np.full(count, np.inf)
        return Slacks(weight, room)

    def only(self, amounts: Amounts) -> Slacks:
        """With no room but where there is an amount."""
        room = {key: np.where(amounts[key] > 0, room, 0) for key, room in self.room.items()}
        return replace(self, room=room)


def key_of(rows: RowBlock, side: str) -> Key:
    """The key of one side of some rows that are limits."""
    assert rows.limits is not None
    return rows.elements.table, rows.limits.columns[
        side == "max"
    ] or f"{rows.ids[0].quantity} {side}"


def _own_counts(own: Sequence[RowBlock]) -> dict[Key, int]:
    """For each key of added components, how many rows its amounts have."""
    counts: dict[Key, int] = {}
    for rows in own:
        for key in (key_of(rows, side) for side in rows.sides):
            counts[key] = max(counts.get(key, 0), int(rows.elements.rows.max()) + 1)
    return counts


def own_excesses(state: State, dispatch: Dispatch) -> Amounts:
    """By how much a dispatch breaks each limit of the added components."""
    own = state.own_limits
    point = state.point(dispatch)
    found = {key: np.zeros(count) for key, count in _own_counts(own).items()}
    for rows in own:
        for side in rows.sides:
            np.maximum.at(found[key_of(rows, side)], rows.elements.rows, rows.excess(point, side))
    return found


def _restrict_outputs(network: Network, weight: Amounts, room: Amounts) -> None:
    gen, base = network.gen, network.base_mva
    pmin, pmax = gen[:, Gen.PMIN], gen[:, Gen.PMAX]
    # A limit that forces power to flow gives only as far as zero.
    room["gen", "PMIN"] = np.where(pmin > 0, pmin / base, np.inf)
    room["gen", "PMAX"] = np.where(pmax < 0, -pmax / base, np.inf)
    room["gen", "PMIN"][(pmin == 0) & (pmax == 0)] = 0
    # The limits of a dispatchable load also set its power factor. An xward's source has none.
    fixed = (pmin < 0) & (pmax == 0) & ((gen[:, Gen.QMIN] == 0) != (gen[:, Gen.QMAX] == 0))
    fixed[[each.row for each in getattr(network.origin, "gen", ()) if each.kind == "xward"]] = True
    for column in (Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX):
        room["gen", column.name][fixed] = 0
        weight["gen", column.name][np.abs(gen[:, column]) < _ZERO] *= _ZERO_WEIGHT
    if network.dcline is not None:
        low, high = network.dcline[:, [DcLine.PMIN, DcLine.PMAX]].T / base
        room["dcline", "PMIN"] = np.where(low >= 0, low, np.inf)
        room["dcline", "PMAX"] = np.where(high < 0, -high, np.inf)
        room["dcline", "PMIN"][[each.row for each in getattr(network.origin, "dcline", ())]] = 0


def _capability_curves(grid: Grid) -> Iterator[tuple[Key, np.ndarray, np.ndarray]]:
    """Each side's key, its units, and a, b and c of `a P + b Q <= c`, where |b| is 1."""
    network = grid.network
    units = np.flatnonzero(grid.units.kind == UnitKind.GENERATOR)
    curves = network.gen[grid.units.row[units], Gen.PC1 : Gen.QC2MAX + 1] / network.base_mva
    given = curves[:, 0] < curves[:, 1]
    p1, p2, q1min, q1max, q2min, q2max = curves[given].T
    for column, sign, q1, q2 in (("QC1MIN", -1, q1min, q2min), ("QC1MAX", 1, q1max, q2max)):
        slope = (q2 - q1) / (p2 - p1)
        line = sign * np.array([-slope, np.ones(len(slope)), q1 - slope * p1])
        yield ("gen", column), units[given], line


def excesses(grid: Grid, dispatch: Dispatch, shed: np.ndarray) -> Amounts:
    """By how much a dispatch breaks each limit, when the complex load `shed` is not served."""
    buses = grid.buses
    branches = grid.branches
    units = grid.units
    flows = check.distributed_flows(grid, replace(dispatch, injected=dispatch.injected + shed))
    vm = np.abs(dispatch.voltage)
    with np.errstate(all="ignore"):
        overload = np.fmax(
            np.abs(flows) - branches.rating,
            check.currents(grid, dispatch.voltage, *flows) - branches.max_current.T,
        )
    offset, half = branches.angle_offsets(branches.angles(dispatch.voltage))
    parts = [
        (LOADS[0], buses.row, np.abs(shed.real)),
        (LOADS[1], buses.row, np.abs(shed.imag)),
        (("bus", "VMIN"), buses.row, buses.vmin - vm),
        (("bus", "VMAX"), buses.row, vm - buses.vmax),
        (("branch", "RATE_A"), branches.row, overload.max(axis=0)),
        (("branch", "ANGMIN"), branches.row, -offset - half),
        (("branch", "ANGMAX"), branches.row, offset - half),
    ]
    p, q = dispatch.output.real, dispatch.output.imag
    for key, kind, name in OUTPUT_LIMITS:
        above, chosen = (p if name[0] == "p" else q) - getattr(units, name), units.kind == kind
        parts.append((key, units.row[chosen], (above if name.endswith("max") else -above)[chosen]))
    for key, at, (a, b, c) in _capability_curves(grid):
        parts.append((key, units.row[at], a * p[at] + b * q[at] - c))

    found: Amounts = {}
    for key, rows, excess in parts:
        table = getattr(grid.network, key[0])
        amounts = found.setdefault(key, np.zeros(0 if table is None else len(table)))
        np.maximum.at(amounts, rows, excess)
    return found
