"""What was read from a case, without solving it."""

from dataclasses import replace
from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.grid import Grid, listed, merging
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus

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
    warnings, merged_buses = grid.warnings, None
    try:
        merged = merging.merge(grid, threshold).grid
        warnings, merged_buses = merged.warnings if merge else warnings, len(merged.buses)
    except InputError as error:
        warnings += (_cause(error, grid),)
    if not merge and len(zero := branches.row[branches.impedance == 0]):
        warnings += (f"branch row {listed(zero + 1)}: zero impedance; a solve needs --merge",)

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
    }


def _total(column: np.ndarray) -> float:
    """Rows that are out of service need not hold numbers."""
    return float(column[np.isfinite(column)].sum())


def _cause(error: InputError, grid: Grid) -> str:
    return str(error).removeprefix(f"{grid.name}: ")


def _islands(grid: Grid) -> list[dict[str, Any]]:
    """`bus` names each island: its first reference bus, or else its first bus."""
    buses, island, count = grid.buses, grid.island, len(grid.anchors)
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
