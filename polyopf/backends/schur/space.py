"""A program's cones, with their Nesterov-Todd scaling and their Jordan algebra.

A vector has the program's rows, but for a Hermitian block only the rows that determine it.
`scale` takes a slack to the space where it and the multiplier are both `centre`, and its
transpose `unscale` takes a multiplier back from there.
"""

from collections.abc import Callable

import numpy as np

from polyopf.backends.schur.large_block import LargeBlock
from polyopf.backends.schur.native.linking import Kernels
from polyopf.backends.schur.native.records import LANES, Scaling, address, aligned
from polyopf.backends.schur.team import Team
from polyopf.conic import Cones
from polyopf.model.ragged import offsets, spread

# The Newton system imposes equalities exactly, and also adds their squares to stay definite.
# Those weigh this much beside a binding inequality, which has `z^2 / mu`.
_EQUALITY_WEIGHT = 1e-4
# From this side on, LAPACK is quicker on a block than the kernels are on a group of blocks.
_LARGE_SIDE = 24
# Rough costs, by which the work is shared among threads.
_CYCLES_PER_ROW = 10.0
_CYCLES_PER_PRODUCT = 10.0


class Space:
    """The cones of a program, scaled at the current iterate.

    `source` has the program's row for each row of a vector, and `heights` the number of rows of
    each cone. `degree` is the rank of the whole cone: `s'z / degree` is `mu`.
    """

    def __init__(self, cones: Cones, kernels: Kernels, team: Team) -> None:
        self._kernels = kernels
        self._team = team
        self._rows = cones.rows
        self.equalities = cones.zero
        scalars = cones.zero + cones.nonnegative
        sizes = np.array(cones.second_order, int)
        given = np.array(cones.semidefinite, int)
        hermitian = np.zeros(len(given), bool)
        hermitian[list(cones.hermitian)] = True
        sides = np.where(hermitian, (given + 1) // 2, given)
        entries = np.where(hermitian, sides**2, _triangle(sides))
        self.heights = np.concatenate([np.ones(scalars, int), sizes, entries])
        first_row = offsets(self.heights)
        vectors = scalars + len(sizes)
        plain = first_row[vectors]
        heads = first_row[vectors] + offsets(_triangle(given))

        block, row, column = _places(sides, entries)
        place = np.where(
            row < column, _triangle(column + sides[block] - 1) + row, _triangle(row) + column
        )
        self.source = np.append(np.arange(plain), heads[block] + place)
        self.identity = np.append(np.zeros(plain), row == column)
        self.identity[first_row[cones.zero : vectors]] = 1.0
        self.has_blocks = len(sides) > 0
        self.degree = cones.nonnegative + len(sizes) + int(sides.sum())

        kinds = 2 * sides + hermitian
        is_large = sides**3 >= _LARGE_SIDE**3 * np.minimum(np.bincount(kinds)[kinds], LANES)
        grouped = _groups(kinds, np.flatnonzero(~is_large))
        first_matrix = offsets(sides[grouped[::LANES]] ** 2)
        self._heads = heads[grouped]
        self._large_heads = heads[:-1][is_large]
        self.large_blocks = []
        for cone in (vectors + np.flatnonzero(is_large)).tolist():
            own = slice(first_row[cone] - plain, first_row[cone + 1] - plain)
            side = int(sides[cone - vectors])
            self.large_blocks.append(LargeBlock(cone, first_row[cone], side, row[own], column[own]))
        self.centre = np.zeros(len(self.source))
        self.scaling = Scaling(
            scalars,
            vectors,
            first_row,
            side=np.append(np.zeros(vectors, int), sides),
            grouped=vectors + grouped,
            grouped_row=first_row[vectors + grouped],
            first_matrix=first_matrix,
            matrix_row=np.append(np.zeros(plain, int), row),
            matrix_column=np.append(np.zeros(plain, int), column),
            centre=self.centre,
            weight=np.zeros(vectors),
            axis=np.zeros(plain),
            norm=np.zeros(vectors),
            left=aligned(2 * LANES * first_matrix[-1]),
            right=aligned(2 * LANES * first_matrix[-1]),
            metric=aligned(2 * LANES * first_matrix[-1]),
            right_at=np.zeros(len(self.heights), int),
            metric_at=np.zeros(len(self.heights), int),
            stride=np.full(len(self.heights), 2 * LANES),
        )
        self._locate_scalings()
        self.signs = slice(cones.zero, scalars)
        self._scalars = slice(scalars)
        self._vector_spans = team.share(_CYCLES_PER_ROW * sizes, scalars)
        self._group_spans = team.share(_CYCLES_PER_PRODUCT * (sides[grouped[::LANES]] + 2.0) ** 3)
        side = int(sides[~is_large].max(initial=0))
        self._work = {begin: aligned(6 * LANES * side**2) for begin, _ in self._group_spans}
        self._large_spans = team.share(np.array([block.side**3.0 for block in self.large_blocks]))

    def _locate_scalings(self) -> None:
        """Tell the kernels where each block's scaling is: in a lane of its group, or by itself."""
        scaling = self.scaling
        group, lane = np.divmod(np.arange(len(scaling.grouped)), LANES)
        offset = scaling.right.itemsize * (2 * LANES * scaling.first_matrix[group] + lane)
        scaling.right_at[scaling.grouped] = address(scaling.right, "float64") + offset
        scaling.metric_at[scaling.grouped] = address(scaling.metric, "float64") + offset
        for block in self.large_blocks:
            scaling.right_at[block.cone] = block.right.ctypes.data
            scaling.metric_at[block.cone] = block.metric.ctypes.data
            scaling.stride[block.cone] = 2

    def _on_large_blocks(self, method: Callable, *arguments: object) -> list:
        def work(begin: int, end: int) -> list:
            return [method(block, *arguments) for block in self.large_blocks[begin:end]]

        return [value for values in self._team.map(work, self._large_spans) for value in values]

    def _on_vectors(self, kernel: Callable, *arguments: object) -> list:
        return self._team.map(
            lambda begin, end: kernel(self.scaling, begin, end, *arguments), self._vector_spans
        )

    def _on_blocks(self, kernel: Callable, *arguments: object) -> list:
        return self._team.map(
            lambda begin, end: kernel(self.scaling, begin, end, self._work[begin], *arguments),
            self._group_spans,
        )

    def update(self, s: np.ndarray, z: np.ndarray, mu: float) -> None:
        """Find the scaling and the centre for a slack and a multiplier."""
        signs = self.signs
        weight = self.scaling.weight
        if self.equalities:
            squares = z[: self.equalities] ** 2
            typical = max(np.partition(squares, len(squares) // 2)[len(squares) // 2], mu)
            weight[: self.equalities] = np.sqrt((squares + typical) * (_EQUALITY_WEIGHT / mu))
        weight[signs] = np.sqrt(z[signs] / s[signs])
        self.centre[signs] = np.sqrt(z[signs] * s[signs])
        self._on_vectors(self._kernels.update_vectors, s, z)
        self._on_blocks(self._kernels.update_blocks, s, z)
        self._on_large_blocks(LargeBlock.update, s, z, self.centre)
        if not np.isfinite(self.centre.sum()):
            raise np.linalg.LinAlgError("the iterate has left the cone")

    def scale(self, v: np.ndarray) -> np.ndarray:
        """A slack in the scaled space, where the current slack is `centre`."""
        return self._transform(self.scaling.left, LargeBlock.scaled, v)

    def unscale(self, v: np.ndarray) -> np.ndarray:
        """A scaled multiplier in the program's space, where `centre` is the current multiplier."""
        return self._transform(self.scaling.right, LargeBlock.unscaled, v)

    def _transform(self, by: np.ndarray, method: Callable, v: np.ndarray) -> np.ndarray:
        """Scale or unscale a vector: small blocks `by` those matrices, large ones by `method`."""
        out = np.empty(len(v))
        scalars = self._scalars
        np.multiply(self.scaling.weight[scalars], v[scalars], out[scalars])
        self._on_vectors(self._kernels.scale_vectors, v, out)
        self._on_blocks(self._kernels.transform_blocks, by, v, out)
        self._on_large_blocks(
            lambda block: np.copyto(out[block.rows], method(block, v[block.rows]))
        )
        return out

    def correction(self, u: np.ndarray, v: np.ndarray, target: float) -> np.ndarray:
        """The x with `centre o x = u o v - target identity`, in the Jordan product."""
        out = np.zeros(len(v))
        signs = self.signs
        out[signs] = (u[signs] * v[signs] - target) / self.centre[signs]
        self._on_vectors(self._kernels.correct_vectors, u, v, target, out)
        self._on_blocks(self._kernels.correct_blocks, u, v, target, out)
        self._on_large_blocks(LargeBlock.correct, u, v, target, out)
        return out

    def centring(self, u: np.ndarray, v: np.ndarray, low: float, high: float) -> np.ndarray:
        """The x for which `centre o x` moves the eigenvalues of `u o v` towards `[low, high]`."""
        out = np.zeros(len(v))
        signs = self.signs
        products = u[signs] * v[signs]
        out[signs] = np.maximum(products.clip(low, high) - products, -high) / self.centre[signs]
        self._on_vectors(self._kernels.centre_vectors, u, v, low, high, out)
        self._on_blocks(self._kernels.centre_blocks, u, v, low, high, out)
        self._on_large_blocks(LargeBlock.centre, u, v, low, high, out)
        return out

    def excess(self, v: np.ndarray, known: float) -> float:
        """One over the longest step from the centre along `v`, or `known` > 0 if that is more."""
        known = -(v[self.signs] / self.centre[self.signs]).min(initial=-known)
        known = max(self._on_vectors(self._kernels.vectors_excess, v, known), default=known)
        known = max(self._on_blocks(self._kernels.blocks_excess, v, known), default=known)
        return max(self._on_large_blocks(LargeBlock.excess, v, known), default=known)

    def outward(self, z: np.ndarray) -> np.ndarray:
        """Multipliers of the program's own cones that act as `z` does."""
        out = np.zeros(self._rows)
        out[self.source] = z
        self._on_blocks(self._kernels.embed_blocks, z, self._heads, out)
        for block, head in zip(self.large_blocks, self._large_heads, strict=True):
            rows = block.embedded(z)
            out[head : head + len(rows)] = rows
        return out


def _triangle(side: np.ndarray) -> np.ndarray:
    return side * (side + 1) // 2


def _places(sides: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The block, row and column of each entry. Imaginary parts are mirrored above the diagonal."""
    block, place = spread(entries)
    reals = _triangle(sides)[block]
    imaginary = place >= reals
    row, column = (
        part[place - reals * imaginary] for part in np.tril_indices(sides.max(initial=0))
    )
    return block, np.where(imaginary, column, row), np.where(imaginary, row + 1, column)


def _groups(kinds: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """These blocks in groups of `LANES` of one kind, with the last repeated to fill its group."""
    order = blocks[np.argsort(kinds[blocks], kind="stable")]
    counts = np.unique(kinds[blocks], return_counts=True)[1]
    kind, place = spread(-(-counts // LANES) * LANES)
    return order[offsets(counts)[kind] + np.minimum(place, counts[kind] - 1)]
