"""The rows of an `Nlp` and their derivatives, evaluated on whole arrays with fixed patterns.

A complex letter of variable i stands for `exp(j x[i])`: that variable is an angle.
"""

import numpy as np
from scipy import sparse

from polyopf.model import Polynomials
from polyopf.model import monomials as mono
from polyopf.model.ragged import offsets, spread
from polyopf.search.primal.nlp import Nlp

# A row's square is dense. With more terms than this, Ipopt's larger system is the sparser one.
_MAX_TERMS_PER_ENTRY = 20


class Functions:
    """The rows, the objective first, and their derivatives by the variables that are `free`.

    `pattern` has the places of the Jacobian's entries. `pairs` has the two variables of each term
    of the Hessian's one triangle; terms at one place add up. `is_norm` says which of the rows
    after the objective limit a norm.
    """

    def __init__(self, nlp: Nlp, free: np.ndarray) -> None:
        column = np.cumsum(free) - 1
        width = int(free.sum())
        self._count = count = nlp.linear.shape[0]
        squared = np.unique(nlp.quadratic.indices)
        self._quadratic = nlp.quadratic[:, squared]
        self.is_norm = np.diff(nlp.quadratic.indptr)[1:] > 0
        parts = folded(
            Polynomials.concatenate([nlp.stack.combined(nlp.linear), nlp.stack[squared]])
        )
        place, word = mono.number(parts.monomials)
        words = parts.monomials[place]
        self._terms = sparse.csr_array(
            (parts.coefficients, (parts.row, word)), (parts.count, len(words))
        )

        # Each distinct monomial is differentiated once, whatever the rows that hold it.
        once, by, _ = differentiated(Polynomials.of_monomials(words))
        twice, second, source = differentiated(once)
        kept = free[second] & free[by[source]] & (by[source] <= second)
        self._twice = twice.filtered(kept)
        every = mono.stack([words, once.monomials, self._twice.monomials])
        place, number = mono.number(every)
        self._letters = every[place].T.astype(np.intp, order="C")
        self._words, first, self._second = np.split(number, np.cumsum([len(words), len(by)]))
        self._gradient = once, first, by, len(free)

        once = once.filtered(free[by])
        first = first[free[by]]
        term, entry = _entries_of(offsets(np.bincount(once.row, minlength=len(words))), word)
        slopes, target = _pattern(
            parts.row[term], column[by[free[by]][entry]], (parts.count, width)
        )
        factors = parts.coefficients[term] * once.coefficients[entry]
        self._slopes = sparse.csr_array((factors, (target, first[entry])), (slopes.nnz, len(place)))

        # A row's gradient is that of its plain part, and a multiple of each squared part's.
        outer = sparse.hstack([sparse.eye_array(count), 2 * self._quadratic]).tocoo()
        link, self._source = _entries_of(slopes.indptr, outer.col)
        self._part = outer.col[link].astype(np.intp)
        self._factor = outer.data[link]
        self.pattern, self._target = _pattern(
            outer.row[link], slopes.indices[self._source], (count, width)
        )
        self._squares = Squares(slopes, np.arange(count, parts.count))
        own = column[by[source][kept]], column[second[kept]]
        self.pairs = np.hstack([own, self._squares.pairs])

    def values(self, x: np.ndarray) -> np.ndarray:
        """The rows at a point. The other methods work at the point that this was last given."""
        turn = np.exp(1j * x)
        table = np.append(np.ones(4), np.column_stack([x, x, turn, turn.conj()]))
        self._monomials = table[self._letters].prod(axis=0)
        parts = (self._terms @ self._monomials[self._words]).real
        self._roots = parts[self._count :]
        return parts[: self._count] + self._quadratic @ self._roots**2

    def jacobian(self) -> np.ndarray:
        """The entries of `pattern`."""
        self._gradients = (self._slopes @ self._monomials).real.copy()
        factors = self._factor * np.append(np.ones(self._count), self._roots)[self._part]
        return np.bincount(self._target, factors * self._gradients[self._source], self.pattern.nnz)

    def hessian(self, weights: np.ndarray, gauss_newton: bool = False) -> np.ndarray:
        """The terms at `pairs` for the weighted sum of the rows. Call `jacobian` first.

        With `gauss_newton`, every polynomial counts as linear, so that only their squares curve.
        """
        doubled = 2 * (self._quadratic.T @ weights)
        of_words = self._of_words(weights * (not gauss_newton))
        own = of_words[self._twice.row] * self._twice.coefficients * self._monomials[self._second]
        return np.append(own.real, self._squares.terms(self._gradients, doubled))

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """That of the weighted sum of the rows, by all variables, free or not."""
        once, monomial, by, count = self._gradient
        terms = self._of_words(weights)[once.row] * once.coefficients * self._monomials[monomial]
        return np.bincount(by, terms.real, count)

    def _of_words(self, weights: np.ndarray) -> np.ndarray:
        """Each monomial's coefficient in the weighted sum, with tangents in place of squares."""
        return self._terms.T @ np.append(weights, 2 * (self._quadratic.T @ weights) * self._roots)


class Squares:
    """The terms of one triangle of `A' diag(weights) A`, for some rows of a sparse matrix `A`."""

    def __init__(self, pattern: sparse.csr_array, rows: np.ndarray) -> None:
        self._row, self._entry = _entries_of(pattern.indptr, rows)
        first = pattern.indptr[rows][self._row]
        if (self._entry - first).sum() > _MAX_TERMS_PER_ENTRY * pattern.nnz:
            raise np.linalg.LinAlgError("some rows are too long to be squared")
        self._left, place = spread(self._entry - first + 1)
        self._right = first[self._left] + place
        self.pairs = pattern.indices[np.array([self._right, self._entry[self._left]])]

    def terms(self, entries: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The term at each of `pairs`, from the entries of all of `A` and a weight for each row."""
        return (entries[self._entry] * weights[self._row])[self._left] * entries[self._right]


def folded(terms: Polynomials) -> Polynomials:
    """The same real parts, with one of each pair of conjugate monomials."""
    chosen, sign = mono.orientation(terms.monomials)
    coefficients = np.where(sign < 0, terms.coefficients.conj(), terms.coefficients)
    return Polynomials.from_terms(terms.count, terms.row, chosen, coefficients)


def differentiated(terms: Polynomials) -> tuple[Polynomials, np.ndarray, np.ndarray]:
    """One term per letter, differentiated by that letter; its variable; and its source term."""
    source, column = np.nonzero(terms.monomials)
    rest = terms.monomials[source]
    each = np.arange(len(source))
    letters = rest[each, column]
    turns = mono.charges(letters[:, None])
    rest[each, column] *= turns != 0
    coefficients = terms.coefficients[source] * np.where(turns, 1j * turns, 1)
    rest = mono.trim(np.sort(rest, axis=1))
    derivative = Polynomials(terms.count, terms.row[source], rest, coefficients)
    return derivative, mono.variables_of(letters), source


def _entries_of(starts: np.ndarray, lists: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each item of the chosen lists: which choice it belongs to, and its index."""
    choice, place = spread(np.diff(starts)[lists])
    return choice, starts[lists][choice] + place


def _pattern(
    row: np.ndarray, column: np.ndarray, shape: tuple[int, int]
) -> tuple[sparse.csr_array, np.ndarray]:
    """A matrix of ones at the distinct places, and the entry of each given place in it."""
    places, target = np.unique(row.astype(np.int64) * shape[1] + column, return_inverse=True)
    starts = np.searchsorted(places, np.arange(shape[0] + 1) * shape[1])
    return sparse.csr_array((np.ones(len(places)), places % shape[1], starts), shape), target
