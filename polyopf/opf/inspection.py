"""What was read from a case, without solving it."""

from dataclasses import replace
from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.grid import Grid, merging
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus
from polyopf.opf.verdict import assumptions

__all__ = ["describe"]

# The paper's threshold, under which an impedance (per unit) slows an SDP solver down.
LOW_IMPEDANCE = 1e-3


def describe(
    network: Network, merge: float = 0.0, objective: str = "cost", dclines: bool = False
) -> dict[str, Any]:
    """Counts and sums over all rows, then what is in service; plain values that JSON can hold.

    Costs or zero impedances that a solve would refuse are reported among the `warnings`.
    """
    threshold = merge or LOW_IMPEDANCE
    try:
        grid = Grid.of(network, objective, dclines)
    except InputError as error:
        if objective != "cost":
            raise
        grid = Grid.of(network, "loss", dclines)
        grid = replace(grid, warnings=(*grid.warnings, _cause(error, grid)))
    branches = grid.branches
    low = branches[merging.is_low(branches, threshold)]
    warnings = grid.warnings
    merged_buses = None
    try:
        merged = merging.merge(grid, threshold).grid
        warnings = merged.warnings if merge else warnings
        merged_buses = len(merged.buses)
    except InputError as error:
        warnings += (_cause(error, grid),)
    if not merge and len(zero := branches.row[branches.impedance == 0]):
        warnings += (f"{grid.origin.named('branch', zero)}: zero impedance; a solve needs --merge",)

    return {
        "name": network.name,
        "buses": len(network.bus),
        "generators": len(network.gen),
        "branches": len(network.branch),
        "dclines": 0 if network.dcline is None else len(network.dcline),
        "base_mva": network.base_mva,
        "load_mw": _total(network.bus[:, Bus.PD]),
        "load_mvar": _total(network.bus[:, Bus.QD]),
        "sum_r": _total(network.branch[:, Branch.BR_R]),
        "sum_x": _total(network.branch[:, Branch.BR_X]),
        "has_costs": network.gencost is not None,
        "in_service": {
            "buses": len(grid.buses),
            "generators": int((grid.units.kind == UnitKind.GENERATOR).sum()),
            "branches": len(branches),
            "dclines": int((grid.units.kind == UnitKind.DC_FROM).sum()),
        },
        "islands": _islands(grid),
        "low_impedance": {
            "threshold": float(threshold),
            "branches": len(low),
            "rows": (low.row + 1).tolist(),
            "buses_after_merging": merged_buses,
        },
        "warnings": list(warnings),
        "assumptions": assumptions(network),
        **({"net": _net(grid, low.row)} if grid.origin.is_net else {}),
    }


def _net(grid: Grid, low_rows: np.ndarray) -> dict[str, Any]:
    """A pandapower net in its own elements. `low_rows` are the branch rows of low impedance."""
    origin = grid.origin
    island = dict(zip(grid.buses.row.tolist(), grid.island.tolist(), strict=True))
    return {
        "elements": {
            kind: {"read": read, "in_service": live} for kind, (read, live) in origin.counts.items()
        },
        "island_buses": np.bincount(
            [island[b.row] for b in origin.bus if b.row in island]
        ).tolist(),
        "low_impedance": list(dict.fromkeys(origin.label("branch", row) for row in low_rows)),
    }


def _total(column: np.ndarray) -> float:
    """The sum of a column's numbers: rows that are out of service need not hold any."""
    return float(column[np.isfinite(column)].sum())


def _cause(error: InputError, grid: Grid) -> str:
    return str(error).removeprefix(f"{grid.name}: ")


def _islands(grid: Grid) -> list[dict[str, Any]]:
    """The figures of each island. Its `bus` is its first reference bus, or else its first bus."""
    buses = grid.buses
    island = grid.island
    count = len(grid.anchors)
    generators = grid.units.bus[grid.units.kind == UnitKind.GENERATOR]
    references: list[list[int]] = [[] for _ in range(count)]
    for k in np.flatnonzero(buses.is_reference):
        references[island[k]].append(int(buses.id[k]))
    columns = {
        "bus": buses.id[grid.anchors].tolist(),
        "buses": np.bincount(island).tolist(),
        "generators": np.bincount(island[generators], minlength=count).tolist(),
        "load_mw": (np.bincount(island, buses.load.real) * grid.base_mva).tolist(),
        "references": references,
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
