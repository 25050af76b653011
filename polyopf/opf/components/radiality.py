"""Rows that give each bus one path of closed branches to one reference bus."""

import numpy as np

from polyopf.opf.components.records import Stack
from polyopf.opf.components.state import State
from polyopf.opf.grid import Dispatch, Grid, components
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.grid.operation import Forest
from polyopf.opf.network.columns import Bus, Gen

FORWARD = "feeds its to end"
"""The quantity of the variables that give each closed branch its direction."""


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

    kind = "integer" if grid.is_fed_by_references else "real"
    forward = state.variables(state.branches, FORWARD, 0, 1, feeds_far_end, kind, None)
    backward = state.closed - forward
    state.limit(state.branches, "feeds its from end", backward, 0, columns=None)
    feeders = forward.summed(lines.to_bus, count) + backward.summed(lines.from_bus, count)
    state.equal(state.buses, "feeding branches", feeders - 1 * is_fed)
    if grid.is_fed_by_references:
        _flow_directions(state, forward, backward)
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


def _flow_directions(state: State, forward: Stack, backward: Stack) -> None:
    """With no source beyond a branch, its end takes in at least the load that it feeds.

    So a split on a direction says on which side of the branch its ring is open. The same holds for
    reactive power, if nothing but the references gives any.
    """
    grid = state.grid
    lines = grid.branches
    loads = state.per_unit(grid.buses.table[:, [Bus.PD, Bus.QD]].T)
    rows = grid.units.row[grid.units.kind == UnitKind.GENERATOR]
    supplies = state.per_unit(np.maximum(grid.network.gen[rows][:, [Gen.PMAX, Gen.QMAX]], 0)).sum(0)
    for part in range(1 + grid.draws_reactive_power):
        if grid.has_dclines or not supplies[part] < np.inf:
            continue
        for end, (flow, feeds, is_fed) in enumerate(
            ((state.at_from, forward, backward), (state.at_to, backward, forward))
        ):
            most = feeds * supplies[part] - is_fed * loads[part][lines.ends[:, end]]
            excess = (flow.imag if part else flow.real) - most
            name = f"{'PQ'[part]} direction"
            state.limit(state.branches, name, excess, upper=0, columns=None, piece=1 + end)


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
