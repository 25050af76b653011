"""Rows that give each bus one path of closed branches to one reference bus."""

import numpy as np

from polyopf.opf.components.state import State
from polyopf.opf.grid import Dispatch, Grid, components
from polyopf.opf.grid.operation import Forest


def radiality(state: State) -> None:
    """Each closed branch feeds one of its ends, and each bus but a reference is fed by one."""
    grid = state.grid
    lines = grid.branches
    count = len(grid.buses)
    is_fed = ~grid.buses.is_reference

    def forest(dispatch: Dispatch) -> tuple[Forest, np.ndarray]:
        closed = grid.positions(dispatch).closed[lines.row]
        return Forest.heaviest(grid, closed), closed

    def feeds_far_end(dispatch: Dispatch, _: np.ndarray) -> np.ndarray:
        tree, closed = forest(dispatch)
        return closed * (tree.branch[lines.to_bus] == np.arange(len(lines)))

    forward = state.auxiliary(state.branches, "feeds its to end", 0, 1, feeds_far_end)
    backward = state.closed - forward
    state.limit(state.branches, "feeds its from end", backward, 0, columns=None)
    feeders = forward.summed(lines.to_bus, count) + backward.summed(lines.from_bus, count)
    state.equal(state.buses, "feeding branches", feeders - 1 * is_fed)
    if not _may_form_an_island(state):
        return

    # Those rows allow a ring that no reference feeds. So each bus also draws a unit from one.
    def drawn(dispatch: Dispatch, _: np.ndarray) -> np.ndarray:
        tree, closed = forest(dispatch)
        below = np.ones(count)
        flow = np.zeros(len(lines))
        for bus in tree.order[::-1][tree.parent[tree.order[::-1]] >= 0].tolist():
            below[tree.parent[bus]] += below[bus]
            branch = tree.branch[bus]
            flow[branch] = below[bus] * (1 if lines.to_bus[branch] == bus else -1)
        return flow * closed / count

    flow = state.auxiliary(state.branches, "buses fed", -1, 1, drawn)
    state.limit(state.branches, "buses fed forwards", forward - flow, 0, columns=None)
    state.limit(state.branches, "buses fed backwards", backward + flow, 0, columns=None)
    kept = flow.summed(lines.to_bus, count) - flow.summed(lines.from_bus, count)
    state.equal(state.buses[is_fed], "path to a reference", kept[is_fed] * count - 1)


def _may_form_an_island(state: State) -> bool:
    """Whether a ring could balance its power alone: by a source, or by having no load."""
    grid = state.grid
    buses = grid.buses
    has_source = (~buses.is_reference[grid.units.bus]).any() or state.has_injections
    gains = buses.load.real < 0, buses.shunt.real < 0, grid.branches.impedance.real < 0
    return bool(has_source or any(map(np.any, gains)) or _has_ring(grid, buses.load.real == 0))


def _has_ring(grid: Grid, among: np.ndarray) -> bool:
    ends = grid.branches.ends[among[grid.branches.ends].all(axis=1)]
    return len(ends) > len(among) - len(np.unique(components(len(among), ends)))
