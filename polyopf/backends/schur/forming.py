"""Arrange the matrix so that each block's part of the Schur complement is formed the cheapest way.

That part has the entries `<A_i, W A_j W>`, where `A_j` is a column's matrix and `W` the scaling.
After Fujisawa, Kojima and Nakata (1997), a large block's columns are taken from the densest to the
sparsest, and each meets only itself and the later ones, in one of three ways:

- a dense column is multiplied out by BLAS, here;
- for a sparse one, `kernels.assembly` forms `W A_j W` from a few rows of `W`,
- or only those of its entries that the later columns have, if they are few.
"""

import numpy as np
from scipy import sparse

from polyopf.backends.schur.columns import Columns
from polyopf.backends.schur.large_block import LargeBlock
from polyopf.backends.schur.native.records import LANES, Entries, Tree, address
from polyopf.backends.schur.space import Space
from polyopf.deadline import Deadline
from polyopf.model.ragged import offsets, spread

# A column is dense if it has this share of its block's entries, and more than a few whole rows.
_DENSE_SHARE = 1 / 8
_DENSE_ROWS = 3
_DENSEST = 64  # more than the logarithm of any column's length
# A large block is formed as a sum of squares only if that takes under so many flops, or under
# so many times those of factoring it.
_CHEAP_SQUARES = 2e8
_MAX_SQUARES_RATIO = 12


class DenseColumns:
    """The first `count` columns of a large block, and their `products` with all of its columns."""

    def __init__(self, block: LargeBlock, columns: sparse.csr_array, count: int) -> None:
        self._block = block
        self._dense = columns[:count].toarray()
        self._sparse = columns[count:]
        self.products = np.zeros((count, columns.shape[0]))

    def update(self, deadline: Deadline) -> None:
        """Find the products at the block's current scaling."""
        count = len(self._dense)
        scaled = np.empty_like(self._dense)
        for j, column in enumerate(self._dense):
            deadline.check()
            scaled[j] = self._block.scaled(column)
            if self._sparse.nnz:
                self.products[j, count:] = self._sparse @ self._block.unscaled(scaled[j])
        self.products[:, :count] = scaled @ scaled.T


class Forming:
    """The matrix as the kernels read it, and the work that they leave to BLAS.

    Each front finds its cones side by side, and their columns in its own order, as far as their
    densities allow. `work_size` is in doubles.
    """

    def __init__(self, columns: Columns, space: Space, tree: Tree) -> None:
        cones = len(space.heights)
        cone, _, lengths, row, value, linked = columns
        slots = np.empty(len(tree.cones), int)
        slots[tree.cones] = np.arange(len(slots))
        slot = slots[cone]
        cone = np.append(np.arange(cones), linked)[cone]
        sides = space.scaling.side[cone]
        is_large = np.isin(cone, [block.cone for block in space.large_blocks])
        is_dense = is_large & (lengths > _DENSE_SHARE * space.heights[cone])
        is_dense &= lengths > _DENSE_ROWS * sides
        # A column has at most one term for each of its entries, and for each row of its matrix.
        terms = 2 * LANES * (2 * np.minimum(lengths, sides) + 1) * sides
        self.work_size = int((terms + LANES * space.heights[cone]).max(initial=0))
        density = np.where(is_dense, _DENSEST, is_large * np.log2(lengths).astype(int))
        density[(cone < space.equalities) & (np.diff(slot, append=-1) != 0)] = -1  # multipliers
        key = (slot * (_DENSEST + 2) - density) * tree.size.max() + tree.place
        order = np.argsort(key, kind="stable")
        column, place = spread(lengths[order])
        moved = offsets(lengths)[order][column] + place
        self.entries = Entries(
            space.equalities,
            cone=np.append(np.arange(cones), -1 - linked)[tree.cones],
            first_column=offsets(np.bincount(slot, minlength=len(slots))),
            place=tree.place[order],
            first_entry=offsets(lengths[order]),
            row=row[moved],
            value=value[moved],
            dense_columns=np.bincount(cone[is_dense], minlength=cones),
            products=np.zeros(cones, int),
            may_square=np.ones(cones, int),
        )
        self.dense: list[DenseColumns] = []
        for block in space.large_blocks:
            self._plan(block, slots[block.cone], int(space.heights[block.cone]))

    def _plan(self, block: LargeBlock, slot: int, height: int) -> None:
        """Set up a large block's dense columns, and say whether it may be formed as squares."""
        entries = self.entries
        first, end = entries.first_column[slot : slot + 2].tolist()
        count = end - first
        affordable = max(_CHEAP_SQUARES, _MAX_SQUARES_RATIO * count**3 / 3)
        dense = int(entries.dense_columns[block.cone])
        entries.may_square[block.cone] = not dense and count**2 * height <= affordable
        if dense:
            starts = entries.first_entry[first : end + 1]
            own = slice(starts[0], starts[-1])
            parts = entries.value[own], entries.row[own], starts - starts[0]
            self.dense.append(DenseColumns(block, sparse.csr_array(parts, (count, height)), dense))
            entries.products[block.cone] = address(self.dense[-1].products, "float64")
