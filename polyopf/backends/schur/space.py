"""A program's cones, regrouped into batches, with the ways there and back."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from polyopf.backends.schur.cones import Batch, Nonnegative, SecondOrder, Semidefinite, Zero
from polyopf.conic import Cones


class Space:
    """`inward @ rows` lays a program's rows out batch by batch, in the `parts` of a vector."""

    def __init__(self, cones: Cones) -> None:
        found = list(_batches(cones))
        self.batches = [batch for batch, _ in found]
        self._sources = [rows for _, rows in found]
        ends = np.cumsum([batch.count * batch.width for batch in self.batches]).tolist()
        self.parts = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self.degree = sum(batch.count * batch.degree for batch in self.batches)
        self.inward = sparse.vstack([_inward(*pair, cones.rows) for pair in found], format="csr")

    def split(self, *vectors: np.ndarray) -> Iterator[tuple]:
        """Each batch with its part of each vector."""
        for batch, part in zip(self.batches, self.parts, strict=True):
            yield batch, *(v[part].reshape(batch.count, -1) for v in vectors)

    def scale(self, v: np.ndarray) -> np.ndarray:
        return np.concatenate([batch.scale(part) for batch, part in self.split(v)], axis=None)

    def unscale(self, v: np.ndarray) -> np.ndarray:
        return np.concatenate([batch.unscale(part) for batch, part in self.split(v)], axis=None)

    def excess(self, v: np.ndarray) -> float:
        return max(batch.excess(part) for batch, part in self.split(v))

    def outward(self, z: np.ndarray) -> np.ndarray:
        """Multipliers of the program's own cones that act as `z` does."""
        result = self.inward.T @ z
        for (batch, part), rows in zip(self.split(z), self._sources, strict=True):
            if isinstance(batch, Semidefinite) and batch.hermitian:
                values, vectors = np.linalg.eigh(batch.matrices(part))
                turn = np.exp(-1j * np.angle(vectors[:, :1]))
                roots = vectors * turn * np.sqrt(np.maximum(values, 0))[:, None]
                real = np.concatenate([roots.real, roots.imag[:, 1:]], axis=1)
                i, j = np.tril_indices(real.shape[1])
                result[rows] = (real @ real.swapaxes(1, 2))[:, i, j] * np.where(
                    i == j, 1, np.sqrt(2)
                )
        return result


def _batches(cones: Cones) -> Iterator[tuple[Batch, np.ndarray]]:
    """Each batch, and the program's rows for it: shape (cones, rows of one)."""
    start = cones.zero + cones.nonnegative
    if cones.zero:
        yield Zero(cones.zero), np.arange(cones.zero)[:, None]
    if cones.nonnegative:
        yield Nonnegative(cones.nonnegative), np.arange(cones.zero, start)[:, None]
    sizes = np.array(cones.second_order, int)
    firsts = start + np.cumsum(sizes) - sizes
    for size in np.unique(sizes).tolist():
        rows = firsts[sizes == size, None] + np.arange(size)
        yield SecondOrder(len(rows), size), rows
    sides = np.array(cones.semidefinite, int)
    triangles = sides * (sides + 1) // 2
    firsts = start + sizes.sum() + np.cumsum(triangles) - triangles
    embedded = np.isin(np.arange(len(sides)), cones.hermitian)
    for side, hermitian in sorted(set(zip(cones.semidefinite, embedded.tolist(), strict=True))):
        rows = firsts[(sides == side) & (embedded == hermitian), None] + np.arange(
            side * (side + 1) // 2
        )
        yield Semidefinite(len(rows), (side + 1) // 2 if hermitian else side, hermitian), rows


def _inward(batch: Batch, rows: np.ndarray, total: int) -> sparse.csr_array:
    entry = source = np.arange(batch.width)
    factor = np.ones(batch.width)
    if isinstance(batch, Semidefinite):
        p, q = np.divmod(entry, batch.side)
        high, low = np.maximum(p, q), np.minimum(p, q)
        source, factor = high * (high + 1) // 2 + low, np.where(p == q, 1, np.sqrt(0.5))
        if batch.hermitian:
            off, mirror = p != q, high + batch.side - 1
            entry = np.append(entry, entry[off])
            source = np.append(source, (mirror * (mirror + 1) // 2 + low)[off])
            factor = np.append(factor, (factor * np.sign(p - q))[off])
    places = (
        (batch.width * np.arange(batch.count)[:, None] + entry).ravel(),
        rows[:, source].ravel(),
    )
    return sparse.csr_array(
        (np.tile(factor, batch.count), places), (batch.count * batch.width, total)
    )
