"""Put a solution into the result columns of a network's tables."""

from collections.abc import Mapping
from dataclasses import replace
from enum import IntEnum

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus, DcLine, Gen
from polyopf.opf.network.origin import Rows


def solved_network(
    network: Network,
    bus: Rows,
    gen: Rows,
    branch: Rows,
    cost: float | None,
    dcline: Rows | None = None,
) -> Network:
    """The network with a result's lists, which follow its rows, in MATPOWER's columns.

    An absent power, price or multiplier becomes 0, and an absent voltage stays as it was. Voltage
    set points become the solution's, so that a power flow finds it again. The cost goes into the
    field ``f``.
    """
    if all(row["vm"] is None for row in bus):
        raise InputError(f"{network.name}: there is no operating point to save")

    buses = _cleared(network, "bus", bus, {"id": Bus.BUS_I}, Bus.LAM_P)
    _fill(buses, bus, {"vm": Bus.VM, "va_deg": Bus.VA, "lam_p": Bus.LAM_P, "lam_q": Bus.LAM_Q})
    _fill(buses, bus, _multipliers(Bus))
    voltage = {row["id"]: row["vm"] for row in bus}

    gens = _cleared(network, "gen", gen, {"bus": Gen.GEN_BUS}, Gen.MU_PMAX)
    gens[:, [Gen.PG, Gen.QG]] = 0
    _fill(gens, gen, {"pg_mw": Gen.PG, "qg_mvar": Gen.QG} | _multipliers(Gen))
    _fill(gens, [{"vm": voltage[row["bus"]]} for row in gen], {"vm": Gen.VG})

    ends = {"from": Branch.F_BUS, "to": Branch.T_BUS}
    branches = _cleared(network, "branch", branch, ends, Branch.PF)
    _fill(branches, branch, _flows(Branch) | _multipliers(Branch))

    links = network.dcline
    if links is not None and dcline:
        links = _cleared(network, "dcline", dcline, ends, DcLine.MU_PMIN)
        links[:, DcLine.PF : DcLine.QT + 1] = 0
        _fill(links, dcline, _flows(DcLine) | _multipliers(DcLine))
        set_points = [{end: voltage[row[end]] for end in ends} for row in dcline]
        _fill(links, set_points, {"from": DcLine.VF, "to": DcLine.VT})
    elif links is not None:
        links = links.copy()
        links[:, DcLine.MU_PMIN : len(DcLine)] = 0

    extra = {k: v for k, v in network.extra.items() if k not in ("f", "et", "iterations")}
    if cost is not None:
        extra["f"] = np.full((1, 1), float(cost))
    extra["success"] = np.ones((1, 1))
    return replace(network, bus=buses, gen=gens, branch=branches, dcline=links, extra=extra)


def _flows(columns: type[Branch] | type[DcLine]) -> dict[str, IntEnum]:
    return {"pf_mw": columns.PF, "qf_mvar": columns.QF, "pt_mw": columns.PT, "qt_mvar": columns.QT}


def _multipliers(columns: type[IntEnum]) -> dict[str, IntEnum]:
    """A table's columns of multipliers, by their keys in a result's rows."""
    return {column.name.lower(): column for column in columns if column.name.startswith("MU_")}


def _cleared(
    network: Network, name: str, rows: Rows, buses: Mapping[str, IntEnum], first_result: IntEnum
) -> np.ndarray:
    """A copy of a table with result columns of 0. Checks that ``rows`` are at its buses."""
    old = getattr(network, name)
    width = len(type(first_result))
    if [[row[key] for key in buses] for row in rows] != old[:, list(buses.values())].tolist():
        raise InputError(f"{network.name}: the result's {name} rows are not this network's")
    table = np.pad(old, ((0, 0), (0, max(width - old.shape[1], 0))))
    table[:, first_result:width] = 0
    return table


def _fill(table: np.ndarray, rows: Rows, columns: Mapping[str, IntEnum]) -> None:
    """Copy each key's values from a result's rows to its column, except where they are absent."""
    for key, column in columns.items():
        values = np.array([row.get(key) for row in rows], dtype=float)
        table[:, column] = np.where(np.isnan(values), table[:, column], values)
