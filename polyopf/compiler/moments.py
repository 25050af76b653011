"""Number the moments: the columns of the conic program."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from polyopf.model import Polynomials
from polyopf.model import monomials as mono


@dataclass(frozen=True, eq=False)
class Numbering:
    """Which moment each column of the program is.

    `monomials` starts with 1, and holds one of each conjugate pair. The extended vector `(1, y)`
    holds their real parts, and then the imaginary parts of the `complex` ones.
    """

    monomials: np.ndarray
    complex: np.ndarray

    @property
    def size(self) -> int:
        """The number of moments in `y`."""
        return len(self.monomials) - 1 + int(self.complex.sum())

    def vector(self, point: np.ndarray) -> np.ndarray:
        """The `y` of the measure that sits on one point."""
        values = mono.evaluate(self.monomials, point)
        return np.concatenate([values.real[1:], values.imag[self.complex]])

    def columns(self, rows: np.ndarray, imaginary: np.ndarray | bool) -> np.ndarray:
        """Where `(1, y)` has the real or the `imaginary` parts of some rows of `monomials`."""
        return np.where(imaginary, len(self.monomials) - 1 + np.cumsum(self.complex)[rows], rows)

    def moments(self, y: np.ndarray) -> Moments:
        """The moments that a solver's `y` stands for."""
        real, imaginary = np.split(np.append(1.0, y[: self.size]), [len(self.monomials)])
        if not len(imaginary):
            return Moments(self.monomials, real)
        values = real.astype(complex)
        values.imag[self.complex] = imaginary
        return Moments(self.monomials, values)


@dataclass(frozen=True, eq=False)
class Moments:
    """The linear functional `L` of a solved relaxation."""

    monomials: np.ndarray
    values: np.ndarray

    def of(self, monomials: np.ndarray) -> np.ndarray:
        """`L` of each monomial; NaN where the relaxation has no such moment."""
        chosen, sign = mono.orientation(monomials)
        values = np.append(self.values, np.nan)[mono.find(self.monomials, chosen)]
        return np.where(sign < 0, values.conj(), values)

    def __call__(self, polynomials: Polynomials, point: np.ndarray) -> np.ndarray:
        """`L` of each polynomial, with the point's value for any moment that is missing."""
        values = self.of(polynomials.monomials)
        missing = np.isnan(values)
        if missing.any():
            values = np.where(missing, mono.evaluate(polynomials.monomials, point), values)
        return polynomials.total(polynomials.coefficients * values)


def linearize(stack: Polynomials) -> tuple[Numbering, sparse.csr_array]:
    """The numbering of a stack's moments, and the matrix that gives `L` of it from `(1, y)`."""
    terms = mono.stack([np.zeros((1, 0), np.int32), stack.monomials])
    chosen, sign = mono.orientation(terms)
    place, column = mono.number(chosen)
    numbering = Numbering(chosen[place], sign[place] != 0)
    row = stack.row
    column = column[1:]
    sign = sign[1:]
    data = stack.coefficients
    if sign.any():
        paired = np.flatnonzero(sign)
        imaginary = numbering.columns(column[paired], True)
        row = np.concatenate([row, row[paired]])
        column = np.concatenate([column, imaginary])
        data = np.concatenate([data, 1j * sign[paired] * data[paired]])
    return numbering, sparse.csr_array((data, (row, column)), (stack.count, numbering.size + 1))
