"""The roots of a sum of squares as a certificate has them: bases, and rows of numbers."""

import numpy as np
from scipy.linalg import qr

from polyopf.certify.checker import Monomial
from polyopf.model import Polynomials
from polyopf.model.exact import IMAGINARY
from polyopf.proofs.shortening import decimals


def blocks_of(roots: Polynomials, first: int, end: int, error: float = 0) -> list[list]:
    """The blocks for some roots. A root shares the basis before it, if it fills half of it.

    With an `error`, the rows of a block are made triangular, and each number is rounded so that it
    changes the sum's coefficients by at most about that much in all.
    """
    own = slice(roots.starts[first], roots.starts[end])
    words = [tuple(filter(None, word)) for word in roots.monomials[own].tolist()]
    values = roots.coefficients[own]
    starts = roots.starts[first : end + 1] - roots.starts[first]
    groups: list[tuple[dict[Monomial, int], list[np.ndarray]]] = []
    for start, stop in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
        if not (used := words[start:stop]):
            continue
        basis = groups[-1][0] if groups else {}
        if 2 * len(used) < len(basis) or not all(word in basis for word in used):
            groups.append(({word: k for k, word in enumerate(used)}, []))
        basis, rows = groups[-1]
        rows.append(np.zeros(len(basis), complex))
        rows[-1][[basis[word] for word in used]] = values[start:stop]
    blocks = []
    for basis, rows in groups:
        factor = _triangular(np.array(rows)) if error else np.array(rows)
        table = np.hstack([factor.real, factor.imag])
        if error:
            table = decimals(table, error / np.abs(table).sum(axis=1, keepdims=True))
        kept = np.flatnonzero(table.any(axis=0)).tolist()
        both = [*basis, *((IMAGINARY, *word) for word in basis)]
        listed = [[x or 0 for x in row] for row in table[:, kept].tolist() if any(row)]
        if listed:
            blocks.append([[both[k] for k in kept], listed])
    return blocks


def _triangular(factor: np.ndarray) -> np.ndarray:
    """A factor of the same Gram matrix in which each row is smaller, and has one more zero."""
    triangle, order = qr(factor, mode="r", pivoting=True, check_finite=False)
    return triangle[:, np.argsort(order)]
