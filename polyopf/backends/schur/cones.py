"""Batches of equal cones, with their Nesterov-Todd scaling.

Vectors have shape (cones, width). `scale` takes a slack to the space where it and the multiplier
are both `centre`, and its transpose `unscale` takes a multiplier back from there.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

Places = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From cones and columns to where those columns begin in the buffer."""

_EQUALITY_WEIGHT = 0.01
_CHUNK_ENTRIES = 200_000  # blocks are scaled in runs that stay in the processor's cache


class Batch(ABC):
    """`count` cones, each of `width` entries, `height` independent rows and barrier `degree`."""

    centre: np.ndarray

    def __init__(self, count: int, width: int, height: int, degree: int) -> None:
        self.count, self.width, self.height, self.degree = count, width, height, degree

    @abstractmethod
    def identity(self) -> np.ndarray: ...

    @abstractmethod
    def update(self, s: np.ndarray, z: np.ndarray, mu: float) -> None:
        """Find the scaling and the centre for a slack and a multiplier."""

    @abstractmethod
    def scale(self, v: np.ndarray) -> np.ndarray: ...

    def unscale(self, v: np.ndarray) -> np.ndarray:
        return self.scale(v)

    @abstractmethod
    def correction(self, u: np.ndarray, v: np.ndarray, target: float) -> np.ndarray:
        """The x with `centre o x = target identity - u o v`, in the Jordan product."""

    @abstractmethod
    def excess(self, v: np.ndarray) -> float:
        """One over the longest step from the centre along `v`; at most 0 if there is no end."""

    @abstractmethod
    def prepare(self, rows: sparse.csr_array, places: Places) -> None:
        """Take this batch's rows of the matrix, and where their scaled copies will go."""

    @abstractmethod
    def write(self, buffer: np.ndarray) -> None: ...


class Nonnegative(Batch):
    def __init__(self, count: int) -> None:
        super().__init__(count, 1, 1, 1)

    def identity(self) -> np.ndarray:
        return np.full((self.count, 1), float(self.degree))

    def update(self, s: np.ndarray, z: np.ndarray, mu: float) -> None:
        self._weight, self.centre = np.sqrt(z / s), np.sqrt(z * s)

    def scale(self, v: np.ndarray) -> np.ndarray:
        return self._weight * v

    def correction(self, u: np.ndarray, v: np.ndarray, target: float) -> np.ndarray:
        return (target - u * v) / self.centre

    def excess(self, v: np.ndarray) -> float:
        return float(-(v / self.centre).min())

    def prepare(self, rows: sparse.csr_array, places: Places) -> None:
        self._entries = rows.tocoo()
        self._places = places(self._entries.row, self._entries.col)

    def write(self, buffer: np.ndarray) -> None:
        buffer[self._places] = self._entries.data * self._weight[self._entries.row, 0]


class Zero(Nonnegative):
    """Equalities. The Newton system imposes them exactly, and also adds their squares.

    The squares keep it definite. They weigh less than a binding inequality, which has `z^2 / mu`.
    """

    def __init__(self, count: int) -> None:
        Batch.__init__(self, count, 1, 1, 0)

    def update(self, s: np.ndarray, z: np.ndarray, mu: float) -> None:
        self._weight = np.sqrt(_EQUALITY_WEIGHT * (z**2 + max(np.median(z**2), mu)) / mu)
        self.centre = np.zeros_like(z)

    def correction(self, u: np.ndarray, v: np.ndarray, target: float) -> np.ndarray:
        return self.centre

    def excess(self, v: np.ndarray) -> float:
        return 0.0


class SecondOrder(Batch):
    def __init__(self, count: int, size: int) -> None:
        super().__init__(count, size, size, 1)
        self._signs = np.append(1.0, -np.ones(size - 1))

    def identity(self) -> np.ndarray:
        return np.tile(np.maximum(self._signs, 0), (self.count, 1))

    def update(self, s: np.ndarray, z: np.ndarray, mu: float) -> None:
        s_norm, z_norm = _hyperbolic_norm(s), _hyperbolic_norm(z)
        s_unit, z_unit = s / s_norm, z / z_norm
        self._axis = (z_unit + s_unit * self._signs) / np.sqrt(2 + 2 * _dot(s_unit, z_unit))
        self._weight = np.sqrt(z_norm / s_norm)
        self.centre = self.scale(s)
        self._norm = np.sqrt(s_norm * z_norm)

    def scale(self, v: np.ndarray) -> np.ndarray:
        return _boost(self._axis, v) * self._weight

    def correction(self, u: np.ndarray, v: np.ndarray, target: float) -> np.ndarray:
        right = -(u[:, :1] * v + v[:, :1] * u)
        right[:, :1] = target - _dot(u, v)
        head = _dot(self.centre * self._signs, right) / self._norm**2
        x = (right - head * self.centre) / self.centre[:, :1]
        x[:, :1] = head
        return x

    def excess(self, v: np.ndarray) -> float:
        seen = _boost(self.centre * self._signs / self._norm, v) / self._norm
        return float((np.sqrt(_dot(seen[:, 1:], seen[:, 1:])) - seen[:, :1]).max())

    def prepare(self, rows: sparse.csr_array, places: Places) -> None:
        entries = rows.tocoo()
        cone, row = np.divmod(entries.row.astype(np.int64), self.width)
        pairs, pair = np.unique(cone * rows.shape[1] + entries.col, return_inverse=True)
        self._cone, column = np.divmod(pairs, rows.shape[1])
        self._columns = np.zeros((len(pairs), self.width))
        self._columns[pair, row] = entries.data
        self._places = places(self._cone, column)[:, None] + np.arange(self.width)

    def write(self, buffer: np.ndarray) -> None:
        scaled = _boost(self._axis[self._cone], self._columns) * self._weight[self._cone]
        buffer[self._places] = scaled


def _dot(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", u, v)[:, None]


def _hyperbolic_norm(v: np.ndarray) -> np.ndarray:
    tail = np.sqrt(_dot(v[:, 1:], v[:, 1:]))
    return np.sqrt((v[:, :1] - tail) * (v[:, :1] + tail))


def _boost(axis: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The symmetric hyperbolic rotation that takes (1, 0, ..., 0) to `axis`."""
    head = _dot(axis, v)
    result = v + axis * ((head + v[:, :1]) / (1 + axis[:, :1]))
    result[:, :1] = head
    return result


class Semidefinite(Batch):
    """A Hermitian matrix is stored whole as `Re + Im`, which keeps inner products."""

    def __init__(self, count: int, side: int, hermitian: bool) -> None:
        height = side**2 if hermitian else side * (side + 1) // 2
        super().__init__(count, side**2, height, side)
        self.side, self.hermitian = side, hermitian

    def matrices(self, v: np.ndarray) -> np.ndarray:
        stored = v.reshape(-1, self.side, self.side)
        if self.hermitian:
            return stored * (0.5 + 0.5j) + stored.swapaxes(1, 2) * (0.5 - 0.5j)
        return stored

    def _stored(self, matrices: np.ndarray) -> np.ndarray:
        if self.hermitian:
            return (matrices.real + matrices.imag).reshape(self.count, -1)
        return (matrices + matrices.swapaxes(1, 2)).reshape(self.count, -1) / 2

    def identity(self) -> np.ndarray:
        return np.tile(np.eye(self.side).ravel(), (self.count, 1))

    def update(self, s: np.ndarray, z: np.ndarray, mu: float) -> None:
        root = np.linalg.cholesky(self.matrices(z))
        squares, vectors = np.linalg.eigh(root.conj().swapaxes(1, 2) @ self.matrices(s) @ root)
        self._values = np.sqrt(squares)
        self._right = root @ vectors / np.sqrt(self._values)[:, None, :]
        self._left = np.ascontiguousarray(self._right.conj().swapaxes(1, 2))
        self.centre = (self._values[:, :, None] * np.eye(self.side)).reshape(self.count, -1)

    def scale(self, v: np.ndarray) -> np.ndarray:
        return self._stored(self._left @ self.matrices(v) @ self._right)

    def unscale(self, v: np.ndarray) -> np.ndarray:
        return self._stored(self._right @ self.matrices(v) @ self._left)

    def correction(self, u: np.ndarray, v: np.ndarray, target: float) -> np.ndarray:
        half = target * np.eye(self.side) - self.matrices(u) @ self.matrices(v)
        sums = self._values[:, :, None] + self._values[:, None, :]
        return self._stored((half + half.conj().swapaxes(1, 2)) / sums)

    def excess(self, v: np.ndarray) -> float:
        root = np.sqrt(self._values)
        seen = self.matrices(v) / (root[:, :, None] * root[:, None, :])
        # Only a block whose norm exceeds the most negative diagonal entry can hold the minimum.
        known = -np.einsum("ijj->ij", seen).real.min()
        suspects = seen[np.linalg.norm(seen, axis=(1, 2)) >= known]
        return float(max(known, -np.linalg.eigvalsh(suspects)[:, 0].min(initial=np.inf)))

    def prepare(self, rows: sparse.csr_array, places: Places) -> None:
        """Runs of blocks with equally many columns, as matrices with rows (block, p, column)."""
        side, entries = self.side, rows.tocoo()
        block, entry = np.divmod(entries.row.astype(np.int64), self.width)
        p, q = np.divmod(entry, side)
        pairs, pair = np.unique(block * rows.shape[1] + entries.col, return_inverse=True)
        owner, column = np.divmod(pairs, rows.shape[1])
        counts = np.bincount(owner, minlength=self.count)
        starts = np.cumsum(counts) - counts
        where, local, data = places(owner, column), pair - starts[block], entries.data
        if self.hermitian:
            block, local, p, q = (
                np.tile(block, 2),
                np.tile(local, 2),
                np.append(p, q),
                np.append(q, p),
            )
            data = np.append(data * (0.5 + 0.5j), data * (0.5 - 0.5j))
        row = side * starts[block] + p * counts[block] + local
        whole = sparse.csr_array(
            (data, (row, block * side + q)), (side * len(pairs), side * self.count)
        )
        self._runs = []
        for count in np.unique(counts[counts > 0]):
            alike = np.flatnonzero(counts == count)
            length = max(_CHUNK_ENTRIES // (count * self.width), 1)
            for run in np.split(alike, np.arange(length, len(alike), length)):
                part = whole[(side * starts[run, None] + np.arange(side * count)).ravel()]
                self._runs.append((run, part, where[starts[run, None] + np.arange(count)]))

    def write(self, buffer: np.ndarray) -> None:
        side, right = self.side, self._right.reshape(-1, self.side)
        row, column = np.tril_indices(side)
        for run, part, places in self._runs:
            scaled = self._left[run] @ (part @ right).reshape(len(run), side, -1)
            scaled = scaled.reshape(len(run), side, -1, side).swapaxes(1, 2)
            if self.hermitian:
                rows = np.add(scaled.real, scaled.imag, order="C").reshape(*places.shape, -1)
            else:
                rows = scaled[:, :, row, column] * np.where(row == column, 1.0, np.sqrt(2))
            sliding_window_view(buffer, self.height, writeable=True)[places] = rows
