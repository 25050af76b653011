"""A dispatch in the input's rows and units, as plain lists that JSON can hold."""

from math import isfinite
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.check import distributed_flows
from polyopf.opf.grid.controls import Positions
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus, DcLine, Gen
from polyopf.opf.prices import Prices, multiplier_columns

Rows = list[dict[str, Any]]


def tables(
    network: Network, grid: Grid, dispatch: Dispatch | None, prices: Prices | None = None
) -> dict[str, Any]:
    """The lists `bus`, `gen`, `branch` and `dcline`, with None for what is not known.

    As in MATPOWER, what is out of service has no power, and an isolated bus keeps the file's
    voltage. A DC line's P flows from its from end to its to end; its Q is injected at each.
    """
    buses = grid.buses
    branches = grid.branches
    units = grid.units
    base = grid.base_mva
    unknown = complex(np.nan, np.nan)
    if dispatch is None:
        voltage = np.full(len(buses), unknown)
        va = voltage.real
        output = np.full(len(units), unknown)
        at_from, at_to = np.full((2, len(branches)), unknown)
    else:
        voltage = dispatch.voltage
        va = np.degrees(_unwrapped_angles(grid, voltage))
        output = dispatch.output * base
        at_from, at_to = (flow * base for flow in distributed_flows(grid, dispatch))
    lam = np.full(len(buses), unknown) if prices is None else prices.bus
    gens, sending, receiving = (units.kind == kind for kind in UnitKind)
    dcline = np.zeros((0, 2)) if network.dcline is None else network.dcline
    positions = Positions.of(grid.network)
    idle = np.nan if dispatch is None else 0.0

    def multipliers(table: str, rows: np.ndarray) -> dict[str, np.ndarray]:
        return multiplier_columns(grid, table, len(rows), prices.limits if prices else None)

    bus = _rows(
        {"id": network.bus[:, Bus.BUS_I]},
        buses.row,
        {"vm": np.abs(voltage), "va_deg": va, "lam_p": lam.real, "lam_q": lam.imag},
        [network.bus[:, Bus.VM] + idle, network.bus[:, Bus.VA] + idle, np.nan, np.nan],
        {"bs_mvar": positions.bs + idle} | multipliers("bus", network.bus),
    )
    gen = _rows(
        {"bus": network.gen[:, Gen.GEN_BUS]},
        units.row[gens],
        {"pg_mw": output[gens].real, "qg_mvar": output[gens].imag},
        [idle] * 2,
        multipliers("gen", network.gen),
    )
    branch = _rows(
        {"from": network.branch[:, Branch.F_BUS], "to": network.branch[:, Branch.T_BUS]},
        branches.row,
        {
            "pf_mw": at_from.real,
            "qf_mvar": at_from.imag,
            "pt_mw": at_to.real,
            "qt_mvar": at_to.imag,
        },
        [idle] * 4,
        {"tap": positions.tap + idle, "shift_deg": positions.shift + idle}
        | multipliers("branch", network.branch),
    )
    sent = output[sending]
    received = output[receiving]
    dc = _rows(
        {"from": dcline[:, DcLine.F_BUS], "to": dcline[:, DcLine.T_BUS]},
        units.row[sending],
        {
            "pf_mw": -sent.real,
            "pt_mw": received.real,
            "qf_mvar": sent.imag,
            "qt_mvar": received.imag,
        },
        [idle] * 4,
        multipliers("dcline", dcline),
    )
    return {"bus": bus, "gen": gen, "branch": branch, "dcline": dc}


def _rows(
    names: dict[str, np.ndarray],
    live: np.ndarray,
    values: dict[str, np.ndarray],
    idle: list,
    complete: dict[str, np.ndarray],
) -> Rows:
    """One dict for each row of a table, with the bus numbers in `names` and `in_service`.

    The `values` stand in the rows `live`, and the matching entries of `idle` in the others.
    The `complete` columns are given for every row.
    """
    columns = {key: numbers.astype(np.int64).tolist() for key, numbers in names.items()}
    count = len(next(iter(names.values())))
    figures = {}
    for (key, known), otherwise in zip(values.items(), idle, strict=True):
        figures[key] = np.full(count, otherwise)
        figures[key][live] = known
    for key, column in (figures | complete).items():
        columns[key] = [x + 0.0 if isfinite(x) else None for x in column.tolist()]
    in_service = np.zeros(count, bool)
    in_service[live] = True
    columns["in_service"] = in_service.tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _unwrapped_angles(grid: Grid, voltage: np.ndarray) -> np.ndarray:
    """Angles that run on past 180 degrees, so that their differences are those across branches."""
    count = len(grid.buses)
    anchors = grid.anchors
    angle = np.angle(voltage)
    steps = angle[grid.branches.from_bus] - angle[grid.branches.to_bus]
    if (np.abs(np.append(steps, angle[anchors] - grid.buses.va[anchors])) < np.pi).all():
        return angle
    # One more node, joined to every island's anchor, makes one tree of them all.
    ends = np.vstack([grid.branches.ends, np.column_stack([np.full_like(anchors, count), anchors])])
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (count + 1, count + 1))
    parent = breadth_first_order(graph, count, directed=False)[1]
    parent[count] = count
    angle = np.append(angle, 0)
    beside = angle[parent]
    beside[anchors] = grid.buses.va[anchors]
    turns = np.round((beside - angle) / (2 * np.pi))
    while (parent != count).any():  # add up the turns on each path to the root, by doubling
        turns = turns + turns[parent]
        parent = parent[parent]
    return (angle + 2 * np.pi * turns)[:count]
