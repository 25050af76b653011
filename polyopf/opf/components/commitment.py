"""Generators that may be off. One that is off has no output and no cost."""

import numpy as np

from polyopf.opf.components.records import Elements, Stack
from polyopf.opf.components.state import State
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.controls import Positions
from polyopf.opf.network.columns import Gen

COUNT = "like units running"
"""The quantity of the integers that count like generators."""


def commit(state: State, elements: Elements) -> Stack:
    """Add a binary for each generator that may be off, and return 1 or that for all of them.

    Generators with the same limits and costs also get an integer that counts those that run, and
    so do those of them at each bus. A split on it stands for all splits that only swap them, and
    it excludes no point, whatever other rows there are.
    """
    grid = state.grid
    chosen = np.flatnonzero(np.isin(elements.rows, list(grid.controls.committed)))
    own = elements[chosen]

    def value(dispatch: Dispatch, _: np.ndarray) -> np.ndarray:
        return grid.positions(dispatch).running[own.rows]

    running = state.variables(own, "running", 0, 1, value, "integer", None)
    anywhere = _like_units(grid, own.rows, [])
    at_one_bus = _like_units(grid, own.rows, [Gen.GEN_BUS])
    is_spread = np.bincount(anywhere, anywhere != at_one_bus)[anywhere] > 0
    _add_counts(
        state, own, f"{COUNT} anywhere", running, np.where(is_spread, anywhere, np.arange(len(own)))
    )
    firsts, counts = _add_counts(state, own, f"{COUNT} at its bus", running, at_one_bus)

    def read(point: np.ndarray, positions: Positions) -> None:
        """Of like units at a bus, so many run as their count says: those of largest binaries."""
        values = running(point).real
        for first, count in zip(firsts, counts(point).real, strict=True):
            members = np.flatnonzero(at_one_bus == first)
            ranked = members[np.argsort(-values[members], kind="stable")]
            values[ranked] = np.clip(count - np.arange(len(ranked)), 0, 1)
        positions.running[own.rows] = values

    state.readers.append(read)
    return (running - 1).summed(chosen, len(elements)) + 1


def _add_counts(
    state: State, elements: Elements, quantity: str, running: Stack, group: np.ndarray
) -> tuple[np.ndarray, Stack]:
    """Add an integer for each group of two or more; return their first members, and those."""
    firsts, sizes = np.unique(group, return_counts=True)
    firsts = firsts[sizes > 1]
    totals = running.summed(group, len(elements))[firsts]
    counts = state.variables(
        elements[firsts],
        quantity,
        0,
        sizes[sizes > 1],
        lambda _, x: totals(x).real,
        "integer",
        None,
    )
    state.equal(elements[firsts], f"total of {quantity}", totals - counts)
    return firsts, counts


def _like_units(grid: Grid, rows: np.ndarray, more: list[Gen]) -> np.ndarray:
    """For each of some generators, the first with the same limits, costs and `more` columns."""
    network = grid.network
    columns = [network.gen[rows][:, [*more, Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]]]
    if network.gencost is not None:
        columns.append(np.nan_to_num(network.gencost[rows]))
    _, first, group = np.unique(np.hstack(columns), True, True, axis=0)
    return first[group.ravel()]
