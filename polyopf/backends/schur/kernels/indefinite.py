"""The multifrontal factorization of a symmetric indefinite matrix, and solves with it.

Pivots are chosen within each front. Where a 2 by 2 pivot would be needed, one row and column is
first added to the other, which makes its diagonal large (Dax and Kaniel, 1977). Nothing is swapped.
"""

from polyopf.backends.schur.kernels.fronts import padded
from polyopf.backends.schur.native.declaring import (
    PLAIN,
    TRANSPOSED,
    allocate,
    dgemm,
    exported,
    kernel,
    release,
)
from polyopf.backends.schur.native.lanes import doubles_at, reals, spread
from polyopf.backends.schur.native.records import LANES, Doubles, Pivoted, Tree

_LEAST_PIVOT = 0.5  # as a share of the largest entry of its column, among the front's pivots
_STRIP = 32  # columns of an update in one product, so that little above the diagonal is computed


@kernel
def _add_multiple(target: Doubles, source: Doubles, factor: float, height: int) -> None:
    for i in range(0, height, LANES):
        reals(target + i)[0] += reals(source + i)[0] * spread(factor)


@kernel
def _gather(tree: Tree, factor: Pivoted, front: int, values: Doubles, work: Doubles) -> None:
    """Sum the front's entries and its children's updates. Pivot columns get both triangles."""
    size = tree.size[front]
    height = padded(size)
    for j in range(size):
        for i in range(j & -LANES, height, LANES):
            reals(work + (j * height + i))[0] = spread(0.0)
    for e in range(factor.first_entry[front], factor.first_entry[front + 1]):
        work[factor.place[e]] += values[factor.entry[e]]
    for c in range(tree.first_child[front], tree.first_child[front + 1]):
        child = tree.children[c]
        places = tree.in_parent + (tree.start[child] + tree.pivots[child])
        rest = tree.size[child] - tree.pivots[child]
        source = doubles_at(factor.update[child])
        for j in range(rest):
            for i in range(j, rest):
                work[places[j] * height + places[i]] += source[j * rest + i]
        release(factor.update[child])
        factor.update[child] = 0
    for j in range(tree.pivots[front]):
        for i in range(j):
            work[j * height + i] = work[i * height + j]


@kernel
def _choose(tree: Tree, factor: Pivoted, front: int, step: int, work: Doubles) -> int:
    """Pick the largest diagonal entry that is left, and enlarge it if need be; return its place."""
    pivots = tree.pivots[front]
    height = padded(tree.size[front])
    start = tree.start[front]
    order = factor.order + start
    best = step
    for i in range(step + 1, pivots):
        if abs(work[order[i] * (height + 1)]) > abs(work[order[best] * (height + 1)]):
            best = i
    k = order[best]
    order[best] = order[step]
    order[step] = k
    column = work + k * height
    other = k
    for i in range(step + 1, pivots):
        if abs(column[order[i]]) > abs(column[other]):
            other = order[i]
    sign = 0.0
    if abs(column[k]) < _LEAST_PIVOT * abs(column[other]):
        sign = 1.0 if column[other] * (column[k] + work[other * (height + 1)]) >= 0 else -1.0
        _add_multiple(column, work + other * height, sign, height)
        column[k] += sign * column[other]
    factor.partner[start + step] = other
    factor.sign[start + step] = sign
    return k


@kernel
def _factor(
    tree: Tree, factor: Pivoted, fronts: int, values: Doubles, work: Doubles, scaled: Doubles
) -> int:
    negative = 0
    for front in range(fronts):
        size = tree.size[front]
        pivots = tree.pivots[front]
        height = padded(size)
        start = tree.start[front]
        lower = factor.lower + factor.offset[front]
        _gather(tree, factor, front, values, work)
        for step in range(pivots):
            factor.order[start + step] = step
        for step in range(pivots):
            k = _choose(tree, factor, front, step, work)
            column = work + k * height
            if not abs(column[k]) > 0:
                return -1
            negative += column[k] < 0
            reciprocal = 1 / column[k]
            factor.reciprocal[start + step] = reciprocal
            for i in range(step + 1):
                column[factor.order[start + i]] = 0.0
            for i in range(step * height, (step + 1) * height, LANES):
                entries = reals(column + (i - step * height))[0]
                reals(scaled + i)[0] = entries
                reals(lower + i)[0] = entries * spread(reciprocal)
            for i in range(step + 1, pivots):
                j = factor.order[start + i]
                _add_multiple(work + j * height, lower + step * height, -column[j], height)
        for j in range(pivots, size, _STRIP):
            shape = PLAIN, TRANSPOSED, size - j, min(_STRIP, size - j), pivots, -1.0
            target = work + j * (height + 1)
            dgemm(shape + (lower + j, height, scaled + j, height, 1.0, target, height))  # noqa: RUF005
        rest = size - pivots
        if rest > 0:
            factor.update[front] = allocate(8 * rest * rest)
            if factor.update[front] == 0:
                return -2
            update = doubles_at(factor.update[front])
            for j in range(rest):
                for i in range(j, rest):
                    update[j * rest + i] = work[(pivots + j) * height + pivots + i]
    return negative


@exported
def factor_indefinite(
    tree: Tree, factor: Pivoted, fronts: int, values: Doubles, work: Doubles, scaled: Doubles
) -> int:
    """Count the negative pivots. Returns -1 if a pivot is zero or NaN, and -2 without memory."""
    negative = _factor(tree, factor, fronts, values, work, scaled)
    for front in range(fronts):
        if factor.update[front] != 0:  # a failure left it
            release(factor.update[front])
            factor.update[front] = 0
    return negative


@exported
def solve_indefinite(tree: Tree, factor: Pivoted, fronts: int, x: Doubles, part: Doubles) -> None:
    """Overwrite a right-hand side with the solution. `part` is work space for one front."""
    for turn in range(2 * fronts):
        front = min(turn, 2 * fronts - 1 - turn)
        size = tree.size[front]
        pivots = tree.pivots[front]
        height = padded(size)
        start = tree.start[front]
        for i in range(height):
            part[i] = x[tree.unknowns[start + i]] if i < size else 0.0
        for count in range(pivots):
            step = count if turn < fronts else pivots - 1 - count
            column = factor.lower + (factor.offset[front] + step * height)
            k = factor.order[start + step]
            other = factor.partner[start + step]
            if turn < fronts:
                part[k] += factor.sign[start + step] * part[other]
                _add_multiple(part, column, -part[k], height)
            else:
                total = spread(0.0)
                for i in range(0, height, LANES):
                    total += reals(column + i)[0] * reals(part + i)[0]
                known = (total[0] + total[1]) + (total[2] + total[3])
                part[k] = part[k] * factor.reciprocal[start + step] - known
                part[other] += factor.sign[start + step] * part[k]
        for i in range(size):
            x[tree.unknowns[start + i]] = part[i]
