"""Rows that are linear in monomials, and hold on any box once that is mapped to the unit cube.

With `x = centre + scale * t`, the *bound factors* are `t` and `1 - t`. Their products are the same
on every box, and only the problem's own polynomials have to be shifted.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from polyopf.errors import TooLargeError
from polyopf.model import Polynomials, Relation
from polyopf.model import monomials as mono
from polyopf.model.intervals import exponents
from polyopf.model.ragged import offsets, spread
from polyopf.presolve.rlt.columns import MAX_ENTRIES, choose_columns, moment_bases, splits
from polyopf.presolve.rlt.inequalities import TINY, Inequalities

# Each node evaluates all triangle inequalities. This allows for a clique of 60 variables.
_MAX_TRIPLES = 39_000
# The four inequalities of a triple: which of its factors are `1 - t`.
_MARKS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]])


@dataclass(frozen=True, eq=False)
class Block:
    """A semidefinite matrix of `rows`: of moments on a `basis` of columns, or a `constraint`."""

    rows: np.ndarray
    basis: np.ndarray | None = None
    constraint: int = -1


@dataclass(frozen=True, eq=False)
class Frame:
    """The rows on one box. `scale` is negative where only the upper end is finite.

    `values` are the rows' entries, and `sizes` the same sums with nothing cancelled. Each column
    is between `low` and `high`, and only the `usable` rows hold.
    """

    rows: Linearization
    centre: np.ndarray
    scale: np.ndarray
    values: np.ndarray
    sizes: np.ndarray
    low: np.ndarray
    high: np.ndarray
    usable: np.ndarray


class Linearization:
    """Row i is the product of the `factors[i]`: 1, each `t`, each `1 - t`, and the given rows.

    The given rows come first, and their products up to `shifted`. Then come the columns themselves,
    products of bound factors and, from `triangles` on, such products of three plus the product of
    their complements. Row i has the entries `starts[i]` to `starts[i + 1]`, in `column`.
    Without `products`, there are only the given rows and the columns.
    """

    def __init__(
        self, given: Inequalities, cliques: list[list[int]], products: bool = True
    ) -> None:
        if not given.complete:
            raise TooLargeError("the problem's degree is too high to linearize")
        self.given = given
        rows = given.rows
        count = len(given.lower)
        self.columns = columns = choose_columns(rows, count, cliques, given.discrete)
        self.words = mono.variables_of(columns)
        self.curved = np.isin(np.arange(count), self.words[count + 1 :])
        """The variables that occur in a product."""
        self._odd = exponents(self.words) % 2 == 1
        t = Polynomials.of_monomials(columns[1 : count + 1])
        bounds = Polynomials.concatenate([Polynomials.constants([1.0]), t, 1 - t])

        # A slot is a coefficient of a factor in `t`. Each term feeds those of its divisors.
        term, marks, ways = splits(rows.monomials)
        divisors = np.sort(rows.monomials[term] * marks, axis=1)
        place, self._slot = mono.number(divisors, rows.row[term])
        self._parts = mono.variables_of(rows.monomials[term]) + 1 + count * marks
        self._weights = rows.coefficients[term] * ways
        self._fixed = bounds.coefficients
        slots = Polynomials(rows.count, rows.row[term[place]], divisors[place], ways[place])
        table = Polynomials.concatenate([bounds, slots])

        pairs, row, self._left, self._right, column = self._products(table, products)
        keys, self._target = np.unique(row * len(columns) + column, return_inverse=True)
        self.shifted = len(pairs)
        words = self._bound_products()[: None if products else 0]
        fixed = bounds.words(words)
        corners, triangle_columns, triangle_values = self._triangles(cliques if products else [])
        lists = pairs, self.words + 1, words, corners
        self.factors = mono.stack(list(lists))
        self.triangles = len(self.factors) - len(corners)
        self.column = np.concatenate(
            [
                keys % len(columns),
                np.arange(len(columns)),
                mono.find(columns, fixed.monomials),
                triangle_columns,
            ]
        )
        self._constants = np.concatenate(
            [np.ones(len(columns)), fixed.coefficients, triangle_values]
        )
        self._moduli = np.abs(self._constants)
        sizes = np.bincount(keys // len(columns), minlength=len(pairs))
        self.sizes = np.concatenate(
            [sizes, np.ones(len(columns), int), fixed.sizes, np.full(len(corners), 7)]
        )
        self.starts = offsets(self.sizes)
        for shared in (self.column, self.starts):  # SciPy would sort them in place
            shared.flags.writeable = False
        self.equal = np.append(np.zeros(bounds.count, bool), given.equal)[self.factors].any(axis=1)
        self._signed = np.ones(len(self.factors), bool)
        self._signed[: rows.count] = given.signed
        self._signed[self.shifted : self.shifted + len(columns)] = False
        self.blocks = self._blocks(cliques)
        self.largest_clique = max(map(len, cliques), default=0)
        self.roundings = 32 + 8 * columns.shape[1] + 4 * int(rows.sizes.max())
        """At most this many stand between the user's numbers and an entry."""

    def frame(self, lower: np.ndarray, upper: np.ndarray) -> Frame:
        below = np.isfinite(lower)
        above = np.isfinite(upper)
        centre = np.where(below, lower, np.where(above, upper, 0.0))
        width = upper - lower
        boxed = below & above
        width = np.where(self.given.integer, width, np.nextafter(width, np.inf))
        scale = np.where(boxed, np.maximum(width, TINY), np.maximum(np.abs(centre), 1))
        scale = np.where(above & ~below, -scale, scale)
        terms = self._weights * np.concatenate([[1.0], centre, scale])[self._parts].prod(axis=1)
        slots = np.append(self._fixed, np.bincount(self._slot, terms))
        moduli = np.append(np.abs(self._fixed), np.bincount(self._slot, np.abs(terms)))
        values, sizes = (
            np.append(np.bincount(self._target, each[self._left] * each[self._right]), constants)
            for each, constants in ((slots, self._constants), (moduli, self._moduli))
        )
        low = np.zeros(len(self.words))
        high = np.ones(len(self.words))
        usable = self._signed
        if not boxed.all():
            free = np.append(~below & ~above, False)[self.words]
            low[(free & self._odd).any(axis=1)] = -np.inf
            high[np.append(~boxed, False)[self.words].any(axis=1)] = np.inf
            known = np.concatenate([[True], below | above, boxed, self.given.signed])
            usable = usable & known[self.factors].all(axis=1)
            # Products on unbounded columns would only make a proof harder.
            wild = np.append(0, np.cumsum(np.isinf(high)[self.column]))
            wild = np.diff(wild[self.starts]) > 0
            wild[: self.given.rows.count] = wild[self.shifted : self.triangles] = False
            usable &= ~wild
        low[0] = 1
        values.flags.writeable = False
        return Frame(self, centre, scale, values, sizes, low, high, usable)

    def entries(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each entry of some rows: its place among those, and its number."""
        owner, place = spread(self.sizes[rows])
        return owner, self.starts[rows][owner] + place

    def _products(self, table: Polynomials, wanted: bool) -> tuple[np.ndarray, ...]:
        """Pairs of factors whose products stay in the columns; and their terms' slots."""
        given = self.given
        count = len(self.given.lower)
        rows = given.rows
        first = 1 + 2 * count
        quadratic = self.words[mono.degrees(self.columns) == 2, -2:]
        graph = sparse.csr_array((np.ones(len(quadratic)), quadratic.T), (count, count))
        held = rows.support(count)
        widths = np.diff(held.indptr)
        meets = (held @ (graph + graph.T).sign()).tocoo()
        fits = (meets.data == widths[meets.row]) & given.signed[meets.row]
        i = meets.row[fits]
        j = meets.col[fits]
        linear = (rows.degrees == 1) & given.signed & ~given.equal
        loose = ~given.equal[i]
        both = (sparse.csr_array((linear[i] * 1.0, (i, j)), held.shape) @ held.T).tocoo()
        fits = (both.data == widths[both.col]) & linear[both.col] & (both.row < both.col)
        left = first + np.concatenate([np.arange(rows.count), i, i[loose], both.row[fits]])
        right = np.concatenate(
            [np.zeros(rows.count, int), 1 + j, 1 + count + j[loose], first + both.col[fits]]
        )
        sizes = table.sizes[left] * table.sizes[right]
        sizes[(np.cumsum(sizes) > MAX_ENTRIES * wanted) & (right > 0)] = 0
        row, place = spread(sizes)
        a, b = np.divmod(place, table.sizes[right][row])
        a = a + table.starts[left][row]
        b = b + table.starts[right][row]
        column = mono.find(self.columns, mono.multiply(table.monomials[a], table.monomials[b]))
        kept = (np.bincount(row, column < 0, len(left)) == 0) & ((sizes > 0) | (right == 0))
        terms = kept[row]
        number = np.cumsum(kept) - 1
        pairs = np.column_stack([left, right])[kept]
        return pairs, number[row[terms]], a[terms], b[terms], column[terms]

    def _bound_products(self) -> np.ndarray:
        """For each column, all products of bound factors of its exponents; low degrees first."""
        powers = exponents(self.words)
        curved = powers.sum(axis=1) > 1
        curved &= np.cumsum(((powers + 1) * (powers + 2) / 2).prod(axis=1)) <= MAX_ENTRIES
        owner, marks, _ = splits(self.columns[curved])
        return self.words[curved][owner] + 1 + len(self.given.lower) * marks

    def _triangles(self, cliques: list[list[int]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`f g h + (1 - f)(1 - g)(1 - h)` is quadratic: its factors, columns and coefficients."""
        found: set[tuple[int, ...]] = set()
        for clique in cliques:
            if len(found) + len(clique) ** 3 / 6 <= _MAX_TRIPLES:
                found.update(combinations(clique, 3))
        triples = np.array(sorted(found), int).reshape(-1, 3)
        others = np.array([[1, 2], [0, 2], [0, 1]])
        crossed = mono.find(self.columns, mono.letters(triples[:, others]).reshape(-1, 2))
        columns = np.column_stack([0 * triples[:, 0], 1 + triples, crossed.reshape(-1, 3)])
        slopes = 1 - 2 * _MARKS
        linear = slopes * (_MARKS[:, others].sum(axis=2) - 1)
        values = np.column_stack([1 - _MARKS.sum(axis=1), linear, slopes[:, others].prod(axis=2)])
        factors = 1 + triples[:, None] + len(self.given.lower) * _MARKS
        every = np.repeat(columns, len(_MARKS), axis=0).ravel()
        return factors.reshape(-1, 3), every, np.tile(values.ravel(), len(triples))

    def _blocks(self, cliques: list[list[int]]) -> list[Block]:
        columns = self.columns
        constraints = self.given.problem.constraints
        blocks = []
        if bases := moment_bases(columns, cliques):
            left = np.concatenate([np.repeat(basis, len(basis)) for basis in bases])
            right = np.concatenate([np.tile(basis, len(basis)) for basis in bases])
            rows = self.shifted + mono.find(columns, mono.multiply(columns[left], columns[right]))
            parts = np.split(rows, np.cumsum([len(basis) ** 2 for basis in bases]))
            blocks = [Block(p.reshape(len(b), -1), b) for b, p in zip(bases, parts, strict=False)]
        for i in np.flatnonzero(constraints.relation == Relation.MATRIX).tolist():
            rows = 1 + constraints.rows(np.array([i])).reshape(constraints.sides[i], -1)
            blocks.append(Block(rows, None, i))
        return blocks
