"""Check what a user lets move, where they say so."""

from bisect import bisect_left
from collections.abc import Iterable
from math import isfinite
from numbers import Integral, Real
from typing import Any

import numpy as np

from polyopf.errors import InputError, excerpt
from polyopf.opf.grid import Grid, components, listed
from polyopf.opf.grid.controls import Controls, Range
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus, BusType, Gen

_MOST_STEPS = 1000
_BUS_COLUMNS = {"gen": [Gen.GEN_BUS], "branch": [Branch.F_BUS, Branch.T_BUS]}


def checked_range(what: str, low: Any, high: Any, steps: Any) -> Range:
    """The range of the control that messages call `what`."""
    for end in (low, high):
        if isinstance(end, bool) or not (isinstance(end, Real) and isfinite(end)):
            raise InputError(f"{what}: an end of its range is a number, not {excerpt(repr(end))}")
    if low > high:
        raise InputError(f"{what}: the ends of its range are swapped: {low} is above {high}")
    is_count = isinstance(steps, Integral) and not isinstance(steps, bool)
    if steps is not None and not (is_count and 2 <= steps <= _MOST_STEPS):
        raise InputError(
            f"{what}: steps counts its positions with both ends, so it is a whole number from 2 "
            f"to {_MOST_STEPS}, or None for any position; not {excerpt(repr(steps))}"
        )
    return Range(float(low), float(high), None if steps is None else int(steps))


def checked_rows(network: Network, table: str, rows: Any) -> frozenset[int]:
    """Some rows of the gen or the branch table, which are given from 1, counted from 0."""
    given = list(rows) if isinstance(rows, Iterable) and not isinstance(rows, str) else [rows]
    data = getattr(network, table)
    isolated = network.bus[network.bus[:, Bus.BUS_TYPE] == BusType.NONE, Bus.BUS_I]
    for row in given:
        if isinstance(row, bool) or not isinstance(row, int | float | np.number) or float(row) % 1:
            raise InputError(f"a {table} row is a whole number, not {excerpt(repr(row))}")
        if not 1 <= row <= len(data):
            raise InputError(f"there is no {table} row {row}: rows count from 1 to {len(data)}")
        if len(isolated) and np.isin(data[int(row) - 1, _BUS_COLUMNS[table]], isolated).any():
            raise InputError(f"{table} row {row} is at an isolated bus, so it cannot be in service")
    return frozenset(int(row) - 1 for row in given)


def check_controls(grid: Grid) -> None:
    """Refuse controls that cannot be stated, and a network that cannot be made radial."""
    check_limits(grid, grid.network, grid.controls)
    if grid.controls.radial:
        _check_radial(grid)


def check_limits(grid: Grid, network: Network, controls: Controls) -> None:
    """Refuse a network, with the grid's equipment, that lacks a limit which some controls need."""
    lines = grid.branches
    moved = lines[np.isin(lines.row, [*controls.tap, *controls.shift, *controls.switched])]
    buses = np.append(moved.ends, np.flatnonzero(np.isin(grid.buses.row, list(controls.bs))))
    if (unlimited := buses[np.isinf(network.bus[grid.buses.row[buses], Bus.VMAX])]).size:
        raise InputError(
            f"bus {grid.buses.id[unlimited[0]]} is at a control: give it a finite VMAX"
        )
    for row in sorted(controls.committed):
        if np.isinf(network.gen[row, [Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]]).any():
            name = grid.origin.label("gen", row)
            raise InputError(f"{name} may be off only if its limits on P and Q are finite")


def _check_radial(grid: Grid) -> None:
    buses = grid.buses
    lines = grid.branches
    cause = "the network cannot be made radial"
    if (stranded := np.bincount(grid.island, buses.is_reference)[grid.island] == 0).any():
        raise InputError(f"{cause}: no reference bus reaches bus {listed(buses.id[stranded])}")
    # With all references as one bus, the branches that cannot open must hold no ring.
    node = np.where(buses.is_reference, buses.is_reference.argmax(), np.arange(len(buses)))
    fixed = lines[~np.isin(lines.row, list(grid.controls.switched))]
    ends = node[fixed.ends]

    def has_ring(count: int) -> bool:
        return bool(count > len(buses) - 1 - components(len(buses), ends[:count]).max())

    if has_ring(len(fixed)):
        first = bisect_left(range(len(fixed) + 1), True, key=has_ring) - 1
        raise InputError(
            f"{cause}: {grid.origin.label('branch', fixed.row[first])} closes a ring, or a path "
            "between two reference buses, in which no branch may be switched"
        )
