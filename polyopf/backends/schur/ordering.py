"""Plan the multifrontal factorization from the columns that each cone touches."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from polyopf.backends.schur.native.linking import Kernels
from polyopf.backends.schur.native.records import LANES, Entries, Graph, Tree
from polyopf.model.ragged import offsets


def padded(count: np.ndarray) -> np.ndarray:
    """Counts rounded up to a multiple of `LANES`."""
    return (count + LANES - 1) & -LANES


def grouped_by(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable sort of keys below `count`, in linear time; and where each key begins in it."""
    ones = np.ones(len(keys), bool)
    length = len(keys)
    table = sparse.csc_array((ones, keys, np.arange(length + 1)), (count, length)).tocsr()
    return table.indices.astype(np.int64), table.indptr.astype(np.int64)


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
    cone: np.ndarray,
    unknown: np.ndarray,
    shape: tuple[int, int],
    known: Elimination | None,
    cliques: sparse.csr_array | None,
) -> Elimination:
    """An elimination for these pairs of a cone and its unknown: the `known` one if they fit it.

    `shape` counts the cones and the columns. Unknowns past the columns are multipliers.
    """
    cones, width = shape
    touched = cone[unknown < width], unknown[unknown < width]
    if known and len(known.stage) == width and _nested(known, *touched, cones):
        return known
    return _ordered(kernels, *touched, cones, width, cliques)


def plan_tree(
    kernels: Kernels,
    entries: Entries,
    unknown: np.ndarray,
    known: Elimination,
    given_equalities: sparse.csr_array | None,
) -> Tree:
    """The tree of fronts of an elimination.

    An equality's multiplier is eliminated right after the last of its given columns. Its pivot is
    then negative, and zero only if the row depends on others.
    """
    first_column = entries.first_column
    equalities = entries.equalities
    cones = len(first_column) - 1
    width = len(known.stage)
    cone = np.repeat(np.arange(cones), np.diff(first_column))
    moment = unknown < width
    home = _homes(known, cone[moment], unknown[moment], cones)
    parent, stage = known
    positive = np.bincount(stage)
    stage = np.append(stage, home[:equalities])
    held = np.flatnonzero(moment[: first_column[equalities]])
    if given_equalities is not None and len(held):
        held = held[given_equalities[cone[held], unknown[held]] != 0]
    np.maximum.at(stage, width + cone[held], stage[unknown[held]])
    return _listed(kernels, parent, stage, positive, home, cone, unknown)


def plan_symmetric(
    kernels: Kernels, row: np.ndarray, column: np.ndarray, group: np.ndarray
) -> Tree:
    """The tree of fronts of a symmetric matrix with these entries, and a full diagonal.

    The unknowns of one `group` are eliminated in one front. Groups are numbered from 0.
    """
    count = len(group)
    groups = int(group.max()) + 1
    ends = np.sort([np.append(group[row], group), np.append(group[column], group)], axis=0)
    edges = np.unique(ends[0] * groups + ends[1])
    each = np.tile(np.arange(len(edges)), 2)
    incidence = sparse.csr_array((np.ones(len(each)), (each, np.append(*divmod(edges, groups)))))
    cones = incidence @ sparse.csr_array((np.ones(count), (group, np.arange(count))))
    cone = np.repeat(np.arange(len(edges)), np.diff(cones.indptr))
    unknown = cones.sorted_indices().indices.astype(np.int64)
    known = _ordered(kernels, cone, unknown, len(edges), count, None)
    home = _homes(known, cone, unknown, len(edges))
    return _listed(kernels, *known, np.bincount(known.stage), home, cone, unknown)


def _listed(
    kernels: Kernels,
    parent: np.ndarray,
    stage: np.ndarray,
    positive: np.ndarray,
    home: np.ndarray,
    cone: np.ndarray,
    unknown: np.ndarray,
) -> Tree:
    """The tree with each front's unknowns, from the pairs of a cone and an unknown in it."""
    fronts = len(parent)
    count = len(stage)
    uses, first_use = grouped_by(unknown, count)
    children, first_child = grouped_by(parent + 1, fronts + 1)
    own, first_cone = grouped_by(home, fronts)
    sizes, start, scratch = (np.zeros(n, int) for n in (fronts, fronts + 1, count))
    tree = Tree(
        *(parent, sizes, np.bincount(stage), positive, start, scratch, scratch.copy()),
        *(first_child[1:], children, first_cone, own, np.empty(len(unknown), int)),
    )
    walk = count, grouped_by(stage, fronts)[0], stage, first_use, uses, home[cone]
    kernels.list_unknowns(tree, *walk, np.full(fronts, -1))
    start = offsets(padded(sizes))
    unknowns, in_parent = np.zeros((2, start[-1]), int)
    tree = replace(tree, size=0 * sizes, start=start, unknowns=unknowns, in_parent=in_parent)
    kernels.list_unknowns(tree, *walk, np.full(fronts, -1))
    return tree


def lowest_descendants(parent: np.ndarray) -> np.ndarray:
    """In postorder, a front's subtree is the span from this to the front itself."""
    lowest = np.arange(len(parent))
    np.minimum.at(lowest, parent[parent >= 0], lowest[parent >= 0])
    while (lowest != lowest[lowest]).any():
        lowest = lowest[lowest]
    return lowest


def _homes(known: Elimination, cone: np.ndarray, column: np.ndarray, cones: int) -> np.ndarray:
    """The first front of each cone's columns. Any front will do for a cone without columns."""
    home = np.full(cones, len(known.parent) - 1)
    np.minimum.at(home, cone, known.stage[column])
    return home


def _nested(known: Elimination, cone: np.ndarray, column: np.ndarray, cones: int) -> bool:
    """Whether the fronts of each cone's columns are all above the first."""
    lowest = lowest_descendants(known.parent)[known.stage[column]]
    return bool((lowest <= _homes(known, cone, column, cones)[cone]).all())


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


def _ordered(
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
