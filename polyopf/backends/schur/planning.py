"""The tree of fronts of an elimination, with each front's unknowns and cones."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from polyopf.backends.schur.columns import Columns, grouped_by
from polyopf.backends.schur.native.linking import Kernels
from polyopf.backends.schur.native.records import LANES, Tree
from polyopf.backends.schur.ordering import Elimination, homes, lowest_descendants, ordered
from polyopf.backends.schur.space import Space
from polyopf.model.ragged import offsets


def padded(count: np.ndarray) -> np.ndarray:
    """Counts rounded up to a multiple of `LANES`."""
    return (count + LANES - 1) & -LANES


def plan_tree(
    kernels: Kernels,
    columns: Columns,
    space: Space,
    known: Elimination,
    given_equalities: sparse.csr_array | None,
) -> Tree:
    """The tree of fronts of the Newton system.

    An equality's multiplier is eliminated right after the last of its given columns. Its pivot is
    then negative, and zero only if the row depends on others.
    """
    parent, stage = known
    cone, unknown, *_, linked = columns
    cones = len(space.heights)
    width = len(stage)
    moment = unknown < width
    home = homes(known, cone[moment], unknown[moment], cones + len(linked))
    owner = np.append(np.arange(cones), linked)[cone]
    held = moment & (owner < space.equalities)
    row = owner[held]
    front = stage[unknown[held]]
    is_given = np.ones(len(row), bool)
    if given_equalities is not None and len(row):
        is_given = given_equalities[row, unknown[held]] != 0
    if len(linked):  # these may join what the cones leave apart
        parent = np.append(np.where(parent < 0, len(parent) - 1, parent)[:-1], -1)
    last = home[: space.equalities].copy()
    np.minimum.at(last, row, front)
    np.maximum.at(last, row[is_given], front[is_given])
    last = _joining(parent, last, row, front, is_given)
    home[linked] = last[linked]
    home[cones:] = np.minimum(home[cones:], last[linked])
    return _listed(kernels, parent, np.append(stage, last), np.bincount(stage), home, cone, unknown)


def _joining(
    parent: np.ndarray, last: np.ndarray, row: np.ndarray, front: np.ndarray, is_given: np.ndarray
) -> np.ndarray:
    """Move each row's `last` front up until it is above the `front` of each of the row's entries.

    It may also be below that of an entry that is not given.
    """
    lowest = lowest_descendants(parent)
    last = last.copy()
    while True:
        own = last[row]
        is_below = (lowest[own] <= front) & (front <= own)
        is_above = (lowest[front] <= own) & (own <= front)
        apart = np.unique(row[~(is_below | (is_above & ~is_given))])
        if not len(apart):
            return last
        last[apart] = parent[last[apart]]
        waiting = np.isin(row, apart)
        row = row[waiting]
        front = front[waiting]
        is_given = is_given[waiting]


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
    known = ordered(kernels, cone, unknown, len(edges), count, None)
    home = homes(known, cone, unknown, len(edges))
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
