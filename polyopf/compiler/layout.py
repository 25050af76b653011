"""Place values in cones. Each cone row is the real part of a complex combination of values."""

import numpy as np
from scipy import sparse

from polyopf.conic import Cones
from polyopf.model.ragged import offsets, triangles

_ROOT_TWO = np.sqrt(2.0)


class Layout:
    """Collects cones in any order, and gives their rows in the order of `Cones`."""

    def __init__(self) -> None:
        self._sizes: dict[str, list[np.ndarray]] = {
            kind: [] for kind in ("zero", "nonnegative", "second_order", "semidefinite")
        }
        self._rows = dict.fromkeys(self._sizes, 0)
        self._entries: list[tuple[str, np.ndarray, np.ndarray, np.ndarray]] = []

    def add(
        self,
        kind: str,
        sizes: np.ndarray,
        *parts: tuple[np.ndarray, np.ndarray, np.ndarray | complex],
    ) -> None:
        """Add cones of one kind, of these sizes or sides.

        Each part `(row, index, factor)` adds `factor * values[index]` to those of their rows.
        """
        for row, index, factor in parts:
            factors = np.broadcast_to(factor, row.shape)
            self._entries.append((kind, row + self._rows[kind], index, factors))
        self._sizes[kind].append(sizes)
        self._rows[kind] += int(
            (sizes * (sizes + 1) // 2 if kind == "semidefinite" else sizes).sum()
        )

    def add_scalars(self, kind: str, index: np.ndarray, factor: np.ndarray | float) -> None:
        """Add the rows `factor * values[index]` to the zero or the nonnegative cone."""
        self.add(kind, np.array([len(index)]), (np.arange(len(index)), index, factor))

    def add_blocks(
        self, first: int, sides: np.ndarray, real: np.ndarray, scale: np.ndarray
    ) -> None:
        """Add Hermitian blocks, whose lower triangles are the values from `first` on.

        One of side 1 becomes a sign constraint, and one of side 2 a second-order cone.
        """
        start = first + offsets(sides * (sides + 1) // 2)[:-1]
        self.add_scalars("nonnegative", start[sides == 1], scale[sides == 1])
        for mask, size in (((sides == 2) & real, 3), ((sides == 2) & ~real, 4)):
            # [[a, conj(b)], [b, c]] is semidefinite when |(a - c, 2b)| <= a + c.
            a = start[mask]
            row = size * np.arange(mask.sum())
            s = scale[mask] / _ROOT_TWO
            parts = [(row, a, s), (row, a + 2, s), (row + 1, a, s), (row + 1, a + 2, -s)]
            parts += [(row + 2, a + 1, 2 * s), (row + 3, a + 1, -2j * s)][: size - 2]
            self.add("second_order", np.full(len(a), size), *parts)
        large = sides > 2
        embedded = embedded_sides(sides, real)[large]
        block, row, column = triangles(embedded)
        side = sides[large][block]
        factor = scale[large][block] * np.where(row == column, 1.0, _ROOT_TWO)
        if not real[large].all():
            mixed = (row >= side) & (column < side)
            row = np.where(row >= side, row - side + 1, row)
            column = np.where(column >= side, column - side + 1, column)
            factor = factor * np.where(mixed, -1j * np.sign(row - column), 1)
            column, row = np.sort([row, column], axis=0)
        index = start[large][block] + row * (row + 1) // 2 + column
        self._hermitian = tuple(np.flatnonzero(~real[large]).tolist())
        self.add("semidefinite", embedded, (np.arange(len(index)), index, factor))

    def finish(self, values: int) -> tuple[Cones, sparse.csr_array]:
        """The cones, and the matrix of shape (rows, values) whose real part fills them."""
        starts = dict(zip(self._rows, offsets(np.array([*self._rows.values()])), strict=False))
        row = np.concatenate([rows + starts[kind] for kind, rows, _, _ in self._entries])
        index = np.concatenate([entry[2] for entry in self._entries])
        factor = np.concatenate(
            [entry[3] for entry in self._entries if len(entry[3])] or [np.zeros(0)]
        )
        cones = Cones(
            self._rows["zero"],
            self._rows["nonnegative"],
            tuple(np.concatenate(self._sizes["second_order"]).tolist()),
            tuple(np.concatenate(self._sizes["semidefinite"]).tolist()),
            self._hermitian,
        )
        return cones, sparse.csr_array((factor, (row, index)), (cones.rows, values))


def embedded_sides(sides: np.ndarray, real: np.ndarray) -> np.ndarray:
    """The sides of blocks as real matrices.

    A Hermitian matrix becomes `[[Re, -Im], [Im, Re]]` without the first row and column of the
    second half: any vector can be turned until its first entry is real.
    """
    return np.where(real, sides, 2 * sides - 1)
