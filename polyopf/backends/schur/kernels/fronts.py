"""The multifrontal factorization.

A front's pivot columns lie in the factor, and the others in its update, which lives until the
parent has added it. Columns are padded to a multiple of `LANES`, so loops need no remainder: they
may begin above the diagonal and end below the last row.
"""

from polyopf.backends.schur.kernels.assembly import add_block, add_scalar, add_vector
from polyopf.backends.schur.native.declaring import (
    allocate,
    dgemm,
    dsyrk,
    exported,
    kernel,
    release,
)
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

_STRIP = 16  # columns that are factored without BLAS
_BLAS_PRODUCTS = 6000  # fewer do not pay for the call
_LOWER, _PLAIN, _TRANSPOSED = b"LNT"


@kernel
def padded(count: int) -> int:
    return (count + LANES - 1) & -LANES


@kernel
def _column(tree: Tree, factor: Factor, front: int, j: int) -> Doubles:
    """Where row 0 of a column of the front is, or would be."""
    size, pivots = tree.size[front], tree.pivots[front]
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
    size, pivots = tree.size[front], tree.pivots[front]
    factor.update[front] = allocate(8 * (size - pivots) * padded(size - pivots) + 8)
    if factor.update[front] == 0:
        return False
    for j in range(size):
        column, top = _column(tree, factor, front, j), 0 if j < pivots else pivots
        columns[j] = address_of(column)
        rows = reals(column + top)
        for i in range((j - top) // LANES, padded(size - top) // LANES):
            rows[i] = spread(0.0)
    for i in range(tree.first_cone[front], tree.first_cone[front + 1]):
        cone = tree.cones[i]
        if cone < scaling.scalars:
            add_scalar(entries, scaling, cone, tree.place, columns)
        elif cone < scaling.vectors:
            add_vector(entries, scaling, cone, tree.place, columns, work)
        else:
            add_block(entries, scaling, cone, tree.place, columns, work)
    diagonal = factor.carried + tree.start[front]
    for j in range(size):
        diagonal[j] = doubles_at(columns[j])[j]
    for c in range(tree.first_child[front], tree.first_child[front + 1]):
        child = tree.children[c]
        places, end = tree.in_parent + tree.start[child], tree.size[child]
        for j in range(tree.pivots[child], end):
            diagonal[places[j]] += factor.carried[tree.start[child] + j]
            source, target = _column(tree, factor, child, j), doubles_at(columns[places[j]])
            for i in range(j, end):
                target[places[i]] += source[i]
        release(factor.update[child])
        factor.update[child] = 0
    return True


@kernel
def _subtract(
    tree: Tree, factor: Factor, front: int, first: int, last: int, begin: int, end: int
) -> None:
    """Update the columns `begin:end`, all pivots or none, by the finished columns `first:last`."""
    size, pivots = tree.size[front], tree.pivots[front]
    top = 0 if begin < pivots else pivots
    height, stride = padded(size), padded(size - top)
    target, sign = _column(tree, factor, front, begin), -1.0
    stop = min(last, tree.positive[front])
    for _ in range(2):
        count, source = stop - first, factor.lower + (factor.offset[front] + first * height)
        if count > 1 and count * (end - begin) * (size - begin) > _BLAS_PRODUCTS:
            width, rows = end - begin, source + begin
            dsyrk((_LOWER, _PLAIN, width, count, sign, rows, height, 1.0, target + begin, stride))
            if end < size:
                shape = _PLAIN, _TRANSPOSED, size - end, width, count, sign
                dgemm(shape + (source + end, height, rows, height, 1.0, target + end, stride))  # noqa: RUF005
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
        first, stop, sign = max(first, stop), last, 1.0


@kernel
def _eliminate(tree: Tree, factor: Factor, front: int, begin: int, end: int) -> None:
    """Finish a panel of columns that all earlier ones have updated."""
    start, height = tree.start[front], padded(tree.size[front])
    for strip in range(begin, end, _STRIP):
        stop = min(strip + _STRIP, end)
        _subtract(tree, factor, front, begin, strip, strip, stop)
        for j in range(strip, stop):
            _subtract(tree, factor, front, strip, j, j, j + 1)
            column, sign = _column(tree, factor, front, j), 1.0
            if j < tree.positive[front]:
                whole = factor.carried[start + j]
                pivot = column[j] + factor.tune[0] * whole
                if not pivot > factor.tune[1] * whole:
                    pivot = max(factor.tune[2] * whole, -pivot) if whole > 0 else 1e-8
            else:
                pivot, sign = max(-column[j], 0.0) + factor.tune[3], -1.0
            reciprocal = factor.reciprocal[start + j] = 1 / root(pivot)
            for i in range(j & -LANES, height, LANES):
                reals(column + i)[0] *= spread(sign * reciprocal)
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
    """Returns zero if there is no memory for the update."""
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
    """All of the above for each front. Returns zero if memory ran out."""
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
    for front in range(fronts):
        if factor.update[front] != 0:
            release(factor.update[front])
            factor.update[front] = 0
