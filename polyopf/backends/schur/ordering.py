"""Order the columns and merge them into fronts, from the columns that each cone touches."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from polyopf.backends.schur.columns import Columns, grouped_by
from polyopf.backends.schur.native.linking import Kernels
from polyopf.backends.schur.native.records import Graph
from polyopf.model.ragged import offsets


class Elimination(NamedTuple):
    """The parent of each front or -1, and the front of each column."""

    parent: np.ndarray
    stage: np.ndarray


class Pattern(NamedTuple):
    """What the matrix does not show: the program's `cliques`, and its `equalities` as given.

    A change of basis puts more columns in an equality, but those that it had keep its rank.
    """

    cliques: sparse.csr_array | None
    equalities: sparse.csr_array | None


def eliminate(
    kernels: Kernels,
    columns: Columns,
    shape: tuple[int, int],
    known: Elimination | None,
    cliques: sparse.csr_array | None,
) -> Elimination:
    """An elimination of the matrix's columns: the `known` one if the cones fit that.

    `shape` counts the cones, without the links, and the columns.
    """
    cones, width = shape
    counts = (columns.cone < cones) & (columns.unknown < width)
    touched = columns.cone[counts], columns.unknown[counts]
    if known and len(known.stage) == width and _nested(known, *touched, cones):
        return known
    return ordered(kernels, *touched, cones, width, cliques)


def lowest_descendants(parent: np.ndarray) -> np.ndarray:
    """In postorder, a front's subtree is the span from this to the front itself."""
    lowest = np.arange(len(parent))
    np.minimum.at(lowest, parent[parent >= 0], lowest[parent >= 0])
    while (lowest != lowest[lowest]).any():
        lowest = lowest[lowest]
    return lowest


def homes(known: Elimination, cone: np.ndarray, column: np.ndarray, cones: int) -> np.ndarray:
    """The first front of each cone's columns. Any front will do for a cone without columns."""
    home = np.full(cones, len(known.parent) - 1)
    np.minimum.at(home, cone, known.stage[column])
    return home


def _nested(known: Elimination, cone: np.ndarray, column: np.ndarray, cones: int) -> bool:
    """Whether the fronts of each cone's columns are all above the first."""
    lowest = lowest_descendants(known.parent)[known.stage[column]]
    return bool((lowest <= homes(known, cone, column, cones)[cone]).all())


def _maximal(
    cone: np.ndarray, column: np.ndarray, cones: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs without most of the cones whose columns all lie in another cone.

    Those add no fill, but the ordering's approximate degrees would count them. Each cone is
    compared with one other: the least among the largest cones of its columns.
    """
    rank = np.bincount(cone, minlength=cones) * cones + np.arange(cones)
    largest = np.zeros(width, int)
    other = np.full(cones, rank.max(initial=0))
    np.maximum.at(largest, column, rank[cone])
    np.minimum.at(other, cone, largest[column])
    pairs = np.sort(cone * width + column, kind="stable")
    wanted = other[cone] % cones * width + column
    missing = pairs.take(np.searchsorted(pairs, wanted), mode="clip") != wanted
    kept = ((other == rank) | (np.bincount(cone[missing], minlength=cones) > 0))[cone]
    return cone[kept], column[kept]


def _graph(cone: np.ndarray, column: np.ndarray, cones: int, width: int) -> Graph:
    """The quotient graph before the first step, from the pairs of a cone and a column in it."""
    uses, first_use = grouped_by(column, width)
    capacity = 2 * len(column) + 2 * width
    members = np.empty(capacity, int)
    members[: len(column)] = column
    sizes = np.bincount(cone, minlength=cones + width)
    return Graph(
        width,
        cones,
        capacity,
        members=members,
        first_member=offsets(sizes),
        member_count=sizes,
        size=sizes.copy(),
        absorber=np.full(len(sizes), -1),
        outside=sizes - 1,
        seen=np.full(len(sizes), -1),
        elements=cone[uses],
        first_element=first_use,
        element_count=np.diff(first_use),
        weight=np.ones(width, int),
        leader=np.empty(width, int),
        step=np.full(width, -1),
        mark=np.full(width, -1),
        bucket=np.empty(width, int),
        next_in_bucket=np.empty(width, int),
        heap=np.arange(width),
        heap_place=np.empty(width, int),
        score=np.empty(width),
    )


def ordered(
    kernels: Kernels,
    cone: np.ndarray,
    column: np.ndarray,
    cones: int,
    width: int,
    cliques: sparse.csr_array | None,
) -> Elimination:
    """Order the columns, with the cliques as further cones, and merge the steps into fronts."""
    if cliques is not None:
        more = cliques.sorted_indices().tocoo()
        cone = np.append(cone, cones + more.row)
        column = np.append(column, more.col)
        cones += cliques.shape[0]
    cone, column = _maximal(cone, column, cones, width)
    graph = _graph(cone, column, cones, width)
    steps = kernels.order_columns(graph, len(column))
    above, rest = (part[graph.cones :][:steps] for part in (graph.absorber, graph.size))
    pivots = np.bincount(graph.step).astype(float)
    front = np.zeros(steps, int)
    parent = np.empty(kernels.merge_steps(steps, above, pivots, rest, front.copy(), front), int)
    kept = pivots > 0
    parent[front[kept]] = np.where(above < 0, -1, front[above])[kept]
    return Elimination(parent, front[graph.step])
