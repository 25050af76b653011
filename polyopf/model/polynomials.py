"""A stack of sparse polynomials, with whole-array arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from polyopf.model import compensated, letters
from polyopf.model import monomials as mono
from polyopf.model.ragged import offsets, spread


@dataclass(frozen=True, eq=False)
class Polynomials:
    """`count` polynomials: term t adds `coefficients[t] * monomials[t]` to polynomial `row[t]`.

    Terms are sorted by row. Arithmetic acts polynomial by polynomial, like that of a NumPy vector,
    and accepts numbers and arrays of shape (count,).
    """

    count: int
    row: np.ndarray
    monomials: np.ndarray
    coefficients: np.ndarray

    __array_ufunc__ = None  # so that `array * polynomials` comes here

    @staticmethod
    def from_terms(
        count: int, row: np.ndarray, monomials: np.ndarray, coefficients: np.ndarray
    ) -> Polynomials:
        """Add up like terms, given in any order. Each monomial's letters must be sorted.

        A sum is rounded once, however many terms it has. The allowance for rounding in a proven
        bound relies on that.
        """
        if not len(row):
            return Polynomials(count, np.zeros(0, int), np.zeros((0, 0), np.int32), np.zeros(0))
        key = mono.keys(monomials, row)
        order = np.argsort(key, kind="stable")
        key = key[order]
        is_first = np.concatenate([[True], key[1:] != key[:-1]])
        first = np.flatnonzero(is_first)
        terms = coefficients[order].astype(np.result_type(coefficients, float), copy=False)
        if (key[2:] == key[:-2]).any():
            sums = np.add(*compensated.sums(terms, np.cumsum(is_first) - 1, len(first)))
        else:  # no sum has more than two terms
            sums = np.add.reduceat(terms, first)
        kept = order[first[sums != 0]]
        return Polynomials(count, row[kept], mono.trim(monomials[kept]), sums[sums != 0])

    @staticmethod
    def of_monomials(monomials: np.ndarray) -> Polynomials:
        count = len(monomials)
        return Polynomials(count, np.arange(count), monomials, np.ones(count))

    @staticmethod
    def constants(values: np.ndarray | Sequence[complex]) -> Polynomials:
        values = np.asarray(values)
        row = np.flatnonzero(values)
        coefficients = values[row].astype(np.result_type(values, float))
        return Polynomials(len(values), row, np.zeros((len(row), 0), np.int32), coefficients)

    @staticmethod
    def concatenate(parts: Sequence[Polynomials]) -> Polynomials:
        if not parts:
            return Polynomials.constants([])
        starts = offsets(np.array([part.count for part in parts]))
        return Polynomials(
            int(starts[-1]),
            np.concatenate([part.row + start for part, start in zip(parts, starts, strict=False)]),
            mono.stack([part.monomials for part in parts]),
            np.concatenate([part.coefficients for part in parts]),
        )

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of terms of each polynomial."""
        return np.bincount(self.row, minlength=self.count)

    @cached_property
    def starts(self) -> np.ndarray:
        return offsets(self.sizes)

    @cached_property
    def degrees(self) -> np.ndarray:
        return self.largest(mono.degrees(self.monomials))

    def largest(self, values: np.ndarray) -> np.ndarray:
        """The largest of each polynomial's non-negative values, given one per term."""
        result = np.zeros(self.count, values.dtype)
        np.maximum.at(result, self.row, values)
        return result

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum of each polynomial's values, given one per term."""
        result = np.zeros(self.count, np.result_type(values, float))
        np.add.at(result, self.row, values)
        return result

    def support(self, variables: int) -> sparse.csr_array:
        """Ones where a polynomial holds a variable: shape (count, variables)."""
        term, column = np.nonzero(self.monomials)
        places = self.row[term], letters.variable(self.monomials[term, column])
        return sparse.csr_array((np.ones(len(term)), places), (self.count, variables)).sign()

    def joint_support(self, owner: np.ndarray, owners: int, variables: int) -> sparse.csr_array:
        """Ones where any polynomial of an owner holds a variable: shape (owners, variables)."""
        held = self.support(variables).tocoo()
        places = owner[held.row], held.col
        return sparse.csr_array((held.data, places), (owners, variables)).sign()

    def __call__(self, point: np.ndarray) -> np.ndarray:
        """The values at a point of shape (variables,); complex if the point or a term is."""
        return self.total(self.coefficients * mono.evaluate(self.monomials, point))

    def __getitem__(self, index: np.ndarray | slice | Sequence[int]) -> Polynomials:
        """The polynomials at some positions, with repeats, or under a mask."""
        chosen = np.arange(self.count)[index]
        row, place = spread(self.sizes[chosen])
        term = self.starts[chosen][row] + place
        return Polynomials(len(chosen), row, self.monomials[term], self.coefficients[term])

    def filtered(self, terms: np.ndarray) -> Polynomials:
        """Only the terms under a mask."""
        kept = mono.trim(self.monomials[terms])
        return Polynomials(self.count, self.row[terms], kept, self.coefficients[terms])

    def with_coefficients(self, coefficients: np.ndarray) -> Polynomials:
        return Polynomials(self.count, self.row, self.monomials, coefficients)

    def collected(self) -> Polynomials:
        return Polynomials.from_terms(self.count, self.row, self.monomials, self.coefficients)

    def summed(self, into: np.ndarray | None = None, count: int = 1) -> Polynomials:
        """Add polynomial i to result `into[i]` of `count`; by default, add them all."""
        row = np.zeros_like(self.row) if into is None else into[self.row]
        return Polynomials.from_terms(count, row, self.monomials, self.coefficients)

    def combined(self, matrix: sparse.sparray) -> Polynomials:
        """The matrix product `matrix @ self`."""
        entries = sparse.coo_array(matrix)
        return (self[entries.col] * entries.data).summed(entries.row, matrix.shape[0])

    def products(self, left: np.ndarray, other: Polynomials, right: np.ndarray) -> Polynomials:
        """`self[left] * other[right]`, without adding up like terms."""
        widths = other.sizes[right]
        row, place = spread(self.sizes[left] * widths)
        quotient, remainder = np.divmod(place, widths[row])
        a = self.starts[left][row] + quotient
        b = other.starts[right][row] + remainder
        product = mono.multiply(self.monomials.take(a, axis=0), other.monomials.take(b, axis=0))
        return Polynomials(len(left), row, product, self.coefficients[a] * other.coefficients[b])

    def words(self, index: np.ndarray) -> Polynomials:
        """For each row of `index`, the product of the polynomials that it names."""
        if not index.shape[1]:
            return Polynomials.constants(np.ones(len(index)))
        result = self[index[:, 0]]
        for column in index.T[1:]:
            result = result.products(np.arange(len(index)), self, column).collected()
        return result

    def substituted(self, images: Polynomials) -> Polynomials:
        """Replace variable i by `images[i]`, and its conjugate by the conjugate of that."""
        table = Polynomials.concatenate([Polynomials.constants([1.0]), images, images.conj()])
        index = letters.number(self.monomials) + images.count * letters.is_conjugate(self.monomials)
        return (table.words(index) * self.coefficients).summed(self.row, self.count)

    def shifted(self, centre: np.ndarray, scale: np.ndarray) -> Polynomials:
        """Replace each variable `x` by `centre + scale * x`; both are real, of shape (variables,).

        Far from the origin large terms cancel, so this works in pairs of doubles.
        """
        source = np.arange(len(self.row))  # the term of `self` from which each new term comes
        monomials = self.monomials[:, :0]
        high = self.coefficients
        low = np.zeros_like(high)
        for column in self.monomials.T:
            # Each term becomes two: one keeps this letter, and one has the centre in its place.
            letter = column[source]
            variable = letters.variable(letter)
            factor = np.append(np.append(scale, 1)[variable], np.append(centre, 0)[variable])
            kept = np.flatnonzero(factor)
            parent = kept % len(source)
            letter = np.append(letter, 0 * letter)[kept]
            monomials = mono.multiply(monomials[parent], letter[:, None])
            high, error = compensated.products(high[parent], factor[kept])
            parts = np.concatenate([high, error, low[parent] * factor[kept]])
            place, index = mono.number(monomials, source[parent])
            high, low = compensated.sums(parts, np.tile(index, 3), len(place))
            source = source[parent[place]]
            monomials = monomials[place]
        row = np.tile(self.row[source], 2)
        monomials = np.tile(monomials, (2, 1))
        return Polynomials.from_terms(self.count, row, monomials, np.append(high, low))

    def conj(self) -> Polynomials:
        mirrored = mono.conjugate(self.monomials)
        return Polynomials(self.count, self.row, mirrored, self.coefficients.conj())

    @property
    def real(self) -> Polynomials:
        return (self + self.conj()) * 0.5

    @property
    def imag(self) -> Polynomials:
        return (self - self.conj()) * -0.5j

    def __abs__(self) -> Polynomials:
        """The polynomials with the moduli of these coefficients."""
        return self.with_coefficients(np.abs(self.coefficients))

    def __mul__(self, other: Polynomials | np.ndarray | complex) -> Polynomials:
        if isinstance(other, Polynomials):
            index = np.arange(self.count)
            return self.products(index, self._matched(other), index).collected()
        factors = np.broadcast_to(other, self.count)[self.row]
        scaled = self.with_coefficients(self.coefficients * factors)
        return scaled if factors.all() else scaled.filtered(factors != 0)

    def __add__(self, other: Polynomials | np.ndarray | complex) -> Polynomials:
        both = Polynomials.concatenate([self, self._matched(other)])
        return both.summed(np.tile(np.arange(self.count), 2), self.count)

    def __neg__(self) -> Polynomials:
        return self.with_coefficients(-self.coefficients)

    def __sub__(self, other: Polynomials | np.ndarray | complex) -> Polynomials:
        return self + -self._matched(other)

    def __rsub__(self, other: np.ndarray | complex) -> Polynomials:
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def _matched(self, other: Polynomials | np.ndarray | complex) -> Polynomials:
        if not isinstance(other, Polynomials):
            return Polynomials.constants(np.broadcast_to(other, self.count))
        if other.count != self.count:
            raise ValueError(f"stacks of {self.count} and {other.count} polynomials do not match")
        return other
