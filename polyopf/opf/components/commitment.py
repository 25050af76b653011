"""Generators that may be off. One that is off has no output and no cost."""

import numpy as np

from polyopf.opf.components.records import Elements, Stack
from polyopf.opf.components.state import State
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.controls import Positions
from polyopf.opf.network.columns import Gen

COUNT = "like units running"
"""The quantity of the integers that count identical generators."""


def commit(state: State, elements: Elements) -> Stack:
    """Add a binary for each generator that may be off, and return 1 or that for all of them.

    Identical generators also get an integer that counts those that run. A split on it stands for
    all splits that only swap them, and it excludes no point, whatever other rows there are.
    """
    grid = state.grid
    chosen = np.flatnonzero(np.isin(elements.rows, list(grid.controls.committed)))
    own = elements[chosen]

    def value(dispatch: Dispatch, _: np.ndarray) -> np.ndarray:
        return grid.positions(dispatch).running[own.rows]

    running = state.variables(own, "running", 0, 1, value, "integer", None)
    group = _like_units(grid, own.rows)
    firsts, sizes = np.unique(group, return_counts=True)
    firsts = firsts[sizes > 1]
    totals = running.summed(group, len(own))[firsts]
    counts = state.variables(
        own[firsts], COUNT, 0, sizes[sizes > 1], lambda _, x: totals(x).real, "integer", None
    )
    state.equal(own[firsts], f"{COUNT} total", totals - counts)

    def read(point: np.ndarray, positions: Positions) -> None:
        """Of like units, so many run as their count says: those whose binaries are largest."""
        values = running(point).real
        for first, count in zip(firsts, counts(point).real, strict=True):
            members = np.flatnonzero(group == first)
            ranked = members[np.argsort(-values[members], kind="stable")]
            values[ranked] = np.clip(count - np.arange(len(ranked)), 0, 1)
        positions.running[own.rows] = values

    state.readers.append(read)
    return (running - 1).summed(chosen, len(elements)) + 1


def _like_units(grid: Grid, rows: np.ndarray) -> np.ndarray:
    """For each of some generators, the first of them with the same bus, limits and costs."""
    network = grid.network
    columns = [network.gen[rows][:, [Gen.GEN_BUS, Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]]]
    if network.gencost is not None:
        columns.append(np.nan_to_num(network.gencost[rows]))
    _, first, group = np.unique(np.hstack(columns), True, True, axis=0)
    return first[group.ravel()]
