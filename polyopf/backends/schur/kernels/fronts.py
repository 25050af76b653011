"""The multifrontal factorization.

A front's pivot columns lie in the factor, and the others in its update, which lives until the
parent has added it. Columns are padded to a multiple of `LANES`, so loops need no remainder: they
may begin above the diagonal and end below the last row.
"""

from polyopf.backends.schur.kernels.assembly import (
    add_block,
    add_block_as_squares,
    add_scalar,
    add_vector,
)
from polyopf.backends.schur.kernels.products import add_by_blas, add_by_tiles
from polyopf.backends.schur.native.declaring import allocate, exported, kernel, release
from polyopf.backends.schur.native.lanes import address_of, doubles_at, reals, root, spread
from polyopf.backends.schur.native.records import (
    LANES,
    PANEL,
    Doubles,
    Entries,
    Factor,
    Ints,
    Scaling,
    Tree,
)
from polyopf.backends.schur.native.tile import WIDTH

_BROKEN = 10.0  # a pivot this many times its shift below zero is a breakdown
_UNUSED_PIVOT = 1e-8  # of a column that is in no cone
# Scaled equalities have pivots of at most 1, and dependent ones rounding noise. What this shift
# leaves of an equality's residual, later steps remove.
_EQUALITY_SHIFT = 1e-7
_STRIP = 16  # columns that are factored without BLAS
_BLAS_PRODUCTS = 6000  # fewer do not pay for the call


@kernel
def padded(count: int) -> int:
    return (count + LANES - 1) & -LANES


@kernel
def _column(tree: Tree, factor: Factor, front: int, j: int) -> Doubles:
    """Where row 0 of a column of the front is, or would be."""
    size = tree.size[front]
    pivots = tree.pivots[front]
    if j < pivots:
        return factor.lower + (factor.offset[front] + j * padded(size))
    return doubles_at(factor.update[front]) + ((j - pivots) * padded(size - pivots) - pivots)


@kernel
def _assemble(
    tree: Tree,
    factor: Factor,
    entries: Entries,
    scaling: Scaling,
    front: int,
    columns: Ints,
    work: Doubles,
) -> bool:
    """Sum the cones and the children's updates. `carried` gets the diagonal of the cones alone."""
    size = tree.size[front]
    pivots = tree.pivots[front]
    factor.update[front] = allocate(8 * (size - pivots) * padded(size - pivots) + 8)
    if factor.update[front] == 0:
        return False
    for j in range(size):
        column = _column(tree, factor, front, j)
        top = 0 if j < pivots else pivots
        columns[j] = address_of(column)
        rows = reals(column + top)
        for i in range((j - top) // LANES, padded(size - top) // LANES):
            rows[i] = spread(0.0)
    for slot in range(tree.first_cone[front], tree.first_cone[front + 1]):
        cone = entries.cone[slot]
        if cone < scaling.scalars:
            add_scalar(entries, scaling, slot, columns)
        elif cone < scaling.vectors:
            add_vector(entries, scaling, slot, columns, work)
        elif factor.as_squares[0] == 0 or entries.may_square[cone] == 0:
            add_block(entries, scaling, slot, columns, work)
        elif not add_block_as_squares(entries, scaling, slot, columns, work, factor.by_tiles):
            return False
    diagonal = factor.carried + tree.start[front]
    for j in range(size):
        diagonal[j] = doubles_at(columns[j])[j]
    for c in range(tree.first_child[front], tree.first_child[front + 1]):
        child = tree.children[c]
        places = tree.in_parent + tree.start[child]
        end = tree.size[child]
        for j in range(tree.pivots[child], end):
            diagonal[places[j]] += factor.carried[tree.start[child] + j]
            source = _column(tree, factor, child, j)
            target = doubles_at(columns[places[j]])
            i = j
            while i < end:
                # Places ascend, so a run of them without gaps shows by its ends.
                if i + LANES <= end and places[i + (LANES - 1)] - places[i] == LANES - 1:
                    reals(target + places[i])[0] += reals(source + i)[0]
                    i += LANES
                else:
                    target[places[i]] += source[i]
                    i += 1
        release(factor.update[child])
        factor.update[child] = 0
    return True


@kernel
def _subtract(
    tree: Tree, factor: Factor, front: int, first: int, last: int, begin: int, end: int
) -> None:
    """Update the columns `begin:end`, all pivots or none, by the finished columns `first:last`."""
    size = tree.size[front]
    pivots = tree.pivots[front]
    top = 0 if begin < pivots else pivots
    height = padded(size)
    stride = padded(size - top)
    target = _column(tree, factor, front, begin)
    sign = -1.0
    stop = min(last, tree.positive[front])
    for _ in range(2):
        count = stop - first
        source = factor.lower + (factor.offset[front] + first * height)
        width = end - begin
        rows = size - begin
        if count > 0 and width > 1 and factor.by_tiles:
            add_by_tiles(source + begin, height, count, sign, target + begin, stride, rows, width)
        elif count > 1 and count * width * rows > _BLAS_PRODUCTS:
            add_by_blas(source + begin, height, count, sign, target + begin, stride, rows, width)
        elif count > 0:
            for j in range(begin, end):
                column = target + (j - begin) * stride
                for i in range(top + ((j - top) & -LANES), size, LANES):
                    total = spread(0.0)
                    for k in range(count):
                        total += reals(source + (k * height + i))[0] * spread(
                            source[k * height + j]
                        )
                    reals(column + i)[0] += spread(sign) * total
        first = max(first, stop)
        stop = last
        sign = 1.0


@kernel
def _eliminate(tree: Tree, factor: Factor, front: int, begin: int, end: int) -> None:
    """Finish a panel of columns that all earlier ones have updated."""
    start = tree.start[front]
    height = padded(tree.size[front])
    width = WIDTH if factor.by_tiles else _STRIP
    for strip in range(begin, end, width):
        stop = min(strip + width, end)
        _subtract(tree, factor, front, begin, strip, strip, stop)
        for j in range(strip, stop):
            _subtract(tree, factor, front, strip, j, j, j + 1)
            column = _column(tree, factor, front, j)
            whole = factor.carried + start
            if j < tree.positive[front]:
                least = factor.shift[0] * whole[j] if whole[j] != 0 else _UNUSED_PIVOT
                pivot = max(abs(column[j] + least), least)
                sign = 1.0
                if not column[j] > -_BROKEN * least:
                    factor.broken[0] = 1
            else:
                pivot = max(-column[j], 0.0) + _EQUALITY_SHIFT
                sign = -1.0
            reciprocal = 1 / root(pivot)
            factor.reciprocal[start + j] = reciprocal
            for i in range(j & -LANES, height, LANES):
                reals(column + i)[0] *= spread(sign * reciprocal)
            if sign < 0:  # this column will add to the diagonal, and so to its rounding
                for i in range(tree.pivots[front], height):
                    whole[i] += column[i] * column[i]
            for i in range(j & -LANES, j + 1):
                column[i] = 0.0


@exported
def assemble_front(
    tree: Tree,
    factor: Factor,
    entries: Entries,
    scaling: Scaling,
    front: int,
    columns: Ints,
    work: Doubles,
) -> int:
    """Assemble one front. Returns zero if there is no memory for its update."""
    return _assemble(tree, factor, entries, scaling, front, columns, work)


@exported
def eliminate_panel(tree: Tree, factor: Factor, front: int, begin: int, end: int) -> None:
    _eliminate(tree, factor, front, begin, end)


@exported
def update_columns(
    tree: Tree, factor: Factor, front: int, first: int, last: int, begin: int, end: int
) -> None:
    _subtract(tree, factor, front, first, last, begin, end)


@exported
def factor_fronts(
    tree: Tree,
    factor: Factor,
    entries: Entries,
    scaling: Scaling,
    begin: int,
    end: int,
    columns: Ints,
    work: Doubles,
) -> int:
    """Assemble and factor the fronts from `begin` to `end`. Returns zero if memory ran out."""
    for front in range(begin, end):
        if not _assemble(tree, factor, entries, scaling, front, columns, work):
            return 0
        pivots = tree.pivots[front]
        for first in range(0, pivots, PANEL):
            last = min(first + PANEL, pivots)
            _eliminate(tree, factor, front, first, last)
            _subtract(tree, factor, front, first, last, last, pivots)
        _subtract(tree, factor, front, 0, pivots, pivots, tree.size[front])
    return 1


@exported
def release_updates(factor: Factor, fronts: int) -> None:
    """Free the updates that no parent has taken, as after a breakdown or a deadline."""
    for front in range(fronts):
        if factor.update[front] != 0:
            release(factor.update[front])
            factor.update[front] = 0
