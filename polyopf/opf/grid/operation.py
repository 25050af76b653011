"""A grid with controls as it is operated at a dispatch's positions, and its spanning trees."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from polyopf.opf.grid.controls import Controls
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.grid.grid import Dispatch, Grid
from polyopf.opf.network.columns import Branch

_FIXED = Controls()


def operated(grid: Grid, dispatch: Dispatch, moving: Controls = _FIXED) -> tuple[Grid, Dispatch]:
    """The grid without what is open or off, and the dispatch on it. Only `moving` still moves."""
    if not grid.controls:
        return replace(grid, branch_flow=False) if grid.branch_flow else grid, dispatch
    network = grid.controls.applied(grid.network, grid.positions(dispatch))
    fixed = Grid.of(network, grid.objective, grid.has_dclines)
    is_closed = network.branch[:, Branch.BR_STATUS] != 0
    shift = {row: each for row, each in moving.shift.items() if is_closed[row]}
    tap = {row: each for row, each in moving.tap.items() if is_closed[row]}
    fixed = replace(fixed, controls=replace(moving, tap=tap, shift=shift))
    return fixed, replace(dispatch, output=dispatch.output[_kept_units(grid, fixed)])


def on_whole_grid(grid: Grid, fixed: Grid, dispatch: Dispatch) -> Dispatch:
    """A dispatch of the `operated` grid `fixed`, on the grid with controls that it came from."""
    output = np.zeros(len(grid.units), complex)
    output[_kept_units(grid, fixed)] = dispatch.output
    return replace(dispatch, output=output)


def _kept_units(grid: Grid, fixed: Grid) -> np.ndarray:
    running = fixed.units.row[fixed.units.kind == UnitKind.GENERATOR]
    return (grid.units.kind != UnitKind.GENERATOR) | np.isin(grid.units.row, running)


@dataclass(frozen=True, eq=False)
class Forest:
    """Branches that give each bus one path to a root. `order` lists each bus after its parent.

    A bus's `parent` and the `branch` to it are -1 at a root.
    """

    order: np.ndarray
    parent: np.ndarray
    branch: np.ndarray

    @staticmethod
    def heaviest(grid: Grid, weights: np.ndarray) -> Forest:
        """The forest of the largest weight. Its roots are the references, or else the anchors."""
        count = len(grid.buses)
        roots = np.union1d(grid.anchors, np.flatnonzero(grid.buses.is_reference))
        # One more node joins the roots, by the edges that are taken first.
        ranked = np.argsort(-weights, kind="stable")
        ends = np.vstack(
            [np.column_stack([roots, np.full_like(roots, count)]), grid.branches.ends[ranked]]
        )
        pairs, rank = np.unique(np.sort(ends, axis=1), axis=0, return_index=True)
        graph = sparse.csr_array((rank + 1.0, tuple(pairs.T.astype(np.int32))), (count + 1,) * 2)
        tree = minimum_spanning_tree(graph).tocoo()
        order, parent = breadth_first_order(tree, count, directed=False)
        child = np.where(parent[tree.row] == tree.col, tree.row, tree.col)
        branch = np.empty(count, int)
        branch[child] = np.append(np.full(len(roots), -1), ranked)[tree.data.astype(int) - 1]
        return Forest(order[1:], np.where(branch < 0, -1, parent[:count]), branch)

    @property
    def branches(self) -> np.ndarray:
        """The forest's branches."""
        return self.branch[self.branch >= 0]

    def path_up(self, bus: int) -> list[int]:
        """The branches from a bus to its root."""
        path = []
        while self.parent[bus] >= 0:
            path.append(int(self.branch[bus]))
            bus = self.parent[bus]
        return path


def is_radial(grid: Grid) -> bool:
    """Whether each bus has one path to one reference bus."""
    references = np.bincount(grid.island, grid.buses.is_reference)
    return bool((references == 1).all() and len(grid.branches) == len(grid.buses) - len(references))
