"""A statement's constraints in exact numbers, as the search for a proof rewrites them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from itertools import chain
from math import prod

import numpy as np

from polyopf.certify.checker import Line, conjugate, folded, is_false, norm_slack, product, total
from polyopf.model import letters
from polyopf.model.exact import Terms
from polyopf.proofs.statement import Statement

_FREE_TERMS = 10**6  # a few seconds
_WORK_PER_TERM = 50

Key = tuple[int, int]
"""The number of a constraint, and that of one of its polynomials."""


class NoProof(Exception):
    """No proof was found. The text is the reason, for the user."""


Multiples = dict[Key, Fraction]
"""The weights of some equations in a sum."""


class System:
    """`rows` that imply a statement's constraints and some `further` lines, which have labels.

    Each variable in `images` is replaced by its image, and no row or image holds it. Variables are
    counted from 0, and the `errors` among them cannot be chosen. A row that is `implied` is a sum
    of multiples of equations, but for a constant. Only the `suspects` are examined for that.
    Distances are measured in the variables' `scales`.
    """

    def __init__(self, statement: Statement, further: Sequence[tuple[str, Line]]) -> None:
        self.kinds = [kind for _, kind in statement.variables]
        self.scales = np.ones(len(self.kinds))
        self.errors = statement.errors
        self.labels = [*statement.labels, *(label for label, _ in further)]
        self.further = [line for _, line in further]
        self.rows = {(i, 0): line for i, line in enumerate(statement.constraints + self.further)}
        self.images: dict[int, Terms] = {}
        self.suspects: set[Key] = set()
        self.implied: dict[Key, Multiples] = {}
        self.squared: list[int] = []
        size = sum(len(p) for row in self.rows.values() for p in row.polynomials)
        self._budget = _FREE_TERMS + _WORK_PER_TERM * size
        self._holders: dict[int, set[Key]] = defaultdict(set)

    def open_rows(self) -> dict[Key, Line]:
        """The rows that depend on the choice of a point, and are not implied."""
        fixed = {letters.IMAGINARY, *map(letters.of_variable, self.errors)}
        return {
            key: row
            for key, row in self.rows.items()
            if key not in self.implied
            and not all(map(fixed.issuperset, chain.from_iterable(row.polynomials)))
        }

    def broken_rows(self) -> list[Key]:
        """The equations and inequalities that have become false constants."""
        return [
            key
            for key, (relation, (terms, *_)) in self.rows.items()
            if (relation == "nonnegative" and is_false(terms))
            or (relation == "zero" and terms.keys() == {()})
        ]

    def variables(self, key: Key) -> set[int]:
        """The variables of a row that can be chosen."""
        held = {letters.variable(x) for p in self.rows[key].polynomials for m in p for x in m}
        return held - {-1} - self.errors

    def substitute(self, images: Mapping[int, Terms]) -> None:
        """Replace some variables by polynomials in the others. A real one's must be real."""
        if not images:
            return
        if not self._holders:
            for key in self.rows:
                self._index(key)
        by_letter = {}
        for variable, image in images.items():
            letter = letters.of_variable(variable, True)
            by_letter[letters.of_variable(variable)] = by_letter[letter] = image
            by_letter[letters.conjugate(letter)] = conjugate(image)
        self.images = {k: self._substituted(p, by_letter) for k, p in self.images.items()} | dict(
            images
        )
        for key in {key for variable in images for key in self._holders.pop(variable, ())}:
            relation, parts = self.rows[key]
            parts = [self._substituted(p, by_letter) for p in parts]
            self.rows[key] = Line(
                relation, parts if relation == "matrix" else [*map(folded, parts)]
            )
            self._index(key)

    def _substituted(self, terms: Terms, by_letter: Mapping[int, Terms]) -> Terms:
        if by_letter.keys().isdisjoint(chain(*terms)):
            return terms
        parts = []
        for monomial, value in terms.items():
            factors = [by_letter[x] for x in monomial if x in by_letter]
            self.spend(prod(map(len, factors)))
            kept = tuple(x for x in monomial if x not in by_letter)
            parts.append(reduce(product, factors, {kept: value}))
        return total(parts)

    def spend(self, terms: int) -> None:
        """Count work on so many terms, and give up once the rows have grown out of proportion."""
        self._budget -= terms
        if self._budget < 0:
            raise NoProof("the point is degenerate, and its constraints are too many to untangle")

    def _index(self, key: Key) -> None:
        for variable in self.variables(key):
            self._holders[variable].add(key)

    def make_equation(self, key: Key) -> None:
        """Ask that an inequality of one polynomial hold with equality."""
        self.rows[key] = Line("zero", self.rows[key].polynomials)

    def split_norm(self, key: Key, at_apex: bool) -> list[Key]:
        """Write `p0 >= |(p1, ...)|` as rows of one polynomial, and return those that are tight.

        At the cone's apex all parts are zero. Elsewhere `p0` and `p0^2 - p1^2 - ...` are >= 0.
        """
        constraint, _ = key
        parts = self.rows[key].polynomials
        if at_apex:
            tight = {(constraint, k): Line("zero", [p]) for k, p in enumerate(parts)}
        else:
            tight = {(constraint, 1): Line("nonnegative", [norm_slack(parts)])}
            self.squared.append(constraint)
        for each, row in ({key: Line("nonnegative", parts[:1])} | tight).items():
            self.rows[each] = row
            if self._holders:
                self._index(each)
        return list(tight)

    def named(self, keys: Iterable[Key]) -> str:
        """The label of the first of some rows, and how many more constraints they are of."""
        first, *others = sorted({constraint for constraint, _ in keys})
        return self.labels[first] + f" (and {len(others):,} more)" * bool(others)
