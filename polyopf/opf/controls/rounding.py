"""From the fractional positions of a relaxation to positions that are allowed."""

import numpy as np

from polyopf.opf.grid import Grid, components
from polyopf.opf.grid.controls import Positions
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.grid.operation import Forest

# The units that run must be able to give this much more than the load, for the losses.
_LOSS_SHARE = 0.01


def rounded(grid: Grid, positions: Positions) -> Positions:
    """The nearest allowed positions at which each load can be reached and met."""
    result = grid.controls.snapped(positions)
    if grid.controls.switched:
        result.closed[grid.branches.row] = _closed(grid, positions.closed[grid.branches.row])
    if grid.controls.committed:
        rows = grid.units.row[grid.units.kind == UnitKind.GENERATOR]
        result.running[rows] = _running(grid, positions.running[rows])
    return result


def _closed(grid: Grid, values: np.ndarray) -> np.ndarray:
    """Those over a half, with the forest of the largest values if it is needed; or that alone."""
    is_fixed = ~np.isin(grid.branches.row, list(grid.controls.switched))
    closed = is_fixed | ((values > 0.5) & (not grid.controls.radial))
    if grid.controls.radial or not _is_supplied(grid, closed):
        closed[Forest.heaviest(grid, np.nan_to_num(values) + 2 * is_fixed).branches] = True
    return closed


def _is_supplied(grid: Grid, closed: np.ndarray) -> bool:
    """Whether the units of each island of the closed branches could meet its load."""
    island = components(len(grid.buses), grid.branches.ends[closed])
    supply = grid.buses.total(grid.units.bus, grid.units.pmax)
    return bool((np.bincount(island, supply - grid.buses.load.real) >= 0).all())


def _running(grid: Grid, values: np.ndarray) -> np.ndarray:
    """Those over a half, and then the next largest while their island's load is not covered."""
    units = grid.units[grid.units.kind == UnitKind.GENERATOR]
    island = grid.island[units.bus]
    running = values > 0.5
    lacking = (1 + _LOSS_SHARE) * np.bincount(grid.island, grid.buses.load.real)
    lacking -= np.bincount(island[running], units.pmax[running], len(lacking))
    for unit in np.argsort(-values, kind="stable").tolist():
        if lacking[island[unit]] > 0 and values[unit] > 1e-6 and not running[unit]:
            running[unit] = True
            lacking[island[unit]] -= units.pmax[unit]
    return running
