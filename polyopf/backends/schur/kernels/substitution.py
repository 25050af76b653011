"""Solve with the factor, for the fronts from `begin` to `end`.

Each front works on its own part of `carried`, so fronts in different subtrees never collide.
"""

from polyopf.backends.schur.kernels.fronts import padded
from polyopf.backends.schur.native.declaring import exported
from polyopf.backends.schur.native.lanes import reals, spread
from polyopf.backends.schur.native.records import LANES, Doubles, Factor, Tree


@exported
def forward(tree: Tree, factor: Factor, begin: int, end: int, right: Doubles) -> None:
    """Solve `L D x = right`, and leave `x` in `carried`. Children come before their parents."""
    for front in range(begin, end):
        start = tree.start[front]
        pivots = tree.pivots[front]
        height = padded(tree.size[front])
        part = factor.carried + start
        for i in range(height):
            part[i] = right[tree.unknowns[start + i]] if i < pivots else 0.0
        for c in range(tree.first_child[front], tree.first_child[front + 1]):
            child = tree.children[c]
            for i in range(tree.pivots[child], tree.size[child]):
                part[tree.in_parent[tree.start[child] + i]] += factor.carried[tree.start[child] + i]
        for j in range(pivots):
            column = factor.lower + (factor.offset[front] + j * height)
            value = spread(part[j] * factor.reciprocal[start + j])
            for i in range(j & -LANES, height, LANES):
                reals(part + i)[0] -= reals(column + i)[0] * value
        for j in range(pivots):
            sign = 1.0 if j < tree.positive[front] else -1.0
            part[j] *= sign * factor.reciprocal[start + j]


@exported
def backward(tree: Tree, factor: Factor, begin: int, end: int, out: Doubles) -> None:
    """Solve `L' out = x`, for the `x` that `forward` left. Parents come before their children."""
    for back in range(end - begin):
        front = end - 1 - back
        start = tree.start[front]
        pivots = tree.pivots[front]
        height = padded(tree.size[front])
        part = factor.carried + start
        unknowns = tree.unknowns + start
        for i in range(pivots, tree.size[front]):
            part[i] = out[unknowns[i]]
        for done in range(pivots):
            j = pivots - 1 - done
            column = factor.lower + (factor.offset[front] + j * height)
            total = spread(0.0)
            # From the bottom, so that the entry just found is needed last.
            for i in range(height - LANES, (j & -LANES) - 1, -LANES):
                total += reals(column + i)[0] * reals(part + i)[0]
            known = (total[0] + total[1]) + (total[2] + total[3])
            part[j] = (part[j] - known) * factor.reciprocal[start + j]
            out[unknowns[j]] = part[j]
