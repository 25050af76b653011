"""The identity that shows a polynomial to be non-negative on a set, and its lemmas.

    M (p0 + u1 p1 + ...) = sum of h (v' Q v) over the blocks + multiples of the equalities

Each `h` is 1, an inequality or a product of two, and each `Q` is definite. The multiplier `M` is a
power of 1 plus the squares of the unbounded variables, as in Putinar and Vasilescu's theorem.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import combinations, combinations_with_replacement
from math import comb

from polyopf.certify import checker as exact
from polyopf.certify.checker import Coordinates, Line, Monomial
from polyopf.errors import TooLargeError
from polyopf.model.exact import Terms
from polyopf.proofs.files import written
from polyopf.proofs.lemmas.prover import Prover, Row, Term, Unproven, polynomial, squared
from polyopf.readers.terms import ONE, product

# The limits on size keep the exact elimination and rounding to some seconds. This one is on the
# monomials of the basis before it is pruned...
_MAX_UNPRUNED_SIDE = 400
# ...this one on those that remain...
_MAX_SIDE = 100
# ...and this one on their distinct products, each of which is an equation.
_MAX_EQUATIONS = 1500
# With up to so many linear inequalities, each pair's product gets a block too.
_MAX_MULTIPLIED = 8

Square = tuple[Fraction, Terms]
"""A weight that is not negative, and a root."""


@dataclass(frozen=True, eq=False)
class Block:
    """One term `weight * (v' Q v)` of an identity, where `v` is the `basis`.

    `weight` is `scale` times a product of constraints, which `factors` cite as a lemma does.
    """

    factors: tuple
    scale: Fraction
    weight: Terms
    basis: list[Terms]

    def entries(self) -> Iterator[Terms]:
        """The polynomials `weight v[i] v[j]`, for the lower triangle of `Q` by rows."""
        for i, left in enumerate(self.basis):
            weighted = product([self.weight, left])
            yield from (product([weighted, right]) for right in self.basis[: i + 1])


class Identity:
    """The form of an identity, with `Q`, `u` and the multiples of the equalities still unknown.

    `lines` describe the set, `parts` are `p0, p1, ...`, and `level` is the power in `M`.

    It is written in coordinates: `moves` has a letter, its centre and its scale for each variable.
    `targets` are the parts times `M` and `scale`. Each member of the `ideal` is a line, and a
    multiplier of it, with their product.
    """

    def __init__(
        self,
        lines: Sequence[Line],
        parts: Sequence[Terms],
        moves: list[list],
        unbounded: Sequence[int],
        level: int,
    ) -> None:
        self._moves = moves
        letters = [move[0] for move in moves]
        moved = Coordinates({}, {"coordinates": moves})
        growth = ONE | {(x, x): 1 for x in unbounded}
        self._multiplier = product([ONE, *[growth] * level])
        own = [moved(part) for part in parts]
        self.scale = _unit(own[:1] if own[0] else own)
        self.targets = [exact.scaled(product([p, self._multiplier]), self.scale) for p in own]
        inequalities, equalities = _rows(lines, moved)
        order = (max(1, *map(_degree, [*own, *(p for _, p in inequalities + equalities)])) + 1) // 2
        degree = 2 * (order + level)
        if comb(len(letters) + degree // 2, len(letters)) > _MAX_UNPRUNED_SIDE:
            raise TooLargeError("its sums of squares would be too large")
        linear = [(cited, p) for cited, p in inequalities if _degree(p) == 1]
        pairs = combinations(linear, 2) if len(linear) <= _MAX_MULTIPLIED else ()
        inequalities += [(a + b, product([p, q])) for (a, p), (b, q) in pairs]
        self.blocks = [
            Block(cited, _unit([p]), exact.scaled(p, _unit([p])), basis)
            for cited, p in [((), ONE), *inequalities]
            if (basis := _basis(letters, (degree - _degree(p)) // 2))
        ]
        self.ideal = [
            (line, factor := exact.scaled(word, _unit([p])), product([p, factor]))
            for (line,), p in equalities
            for word in _basis(letters, degree - _degree(p))
        ]
        while self._prune():
            pass
        main = self.blocks[0].basis if self.blocks else []
        words = {tuple(sorted(a + b)) for (a,) in main for (b,) in main}
        if len(words) > _MAX_EQUATIONS or len(main) > _MAX_SIDE:
            raise TooLargeError("its sums of squares would be too large")

    def _prune(self) -> bool:
        """Drop the monomials whose squares nothing could cancel, as Newton's polytope does.

        Returns whether there were any.
        """
        free = {m for p in (*self.targets, *(p for _, _, p in self.ideal)) for m in p}
        signs: dict[Monomial, set[bool]] = defaultdict(set)
        for block in self.blocks:
            words = [word for (word,) in block.basis]
            crossed = {tuple(sorted(a + b)) for a, b in combinations(words, 2)}
            for m, c in block.weight.items():
                free.update(tuple(sorted(m + word)) for word in crossed)
                for word in words:
                    signs[tuple(sorted(m + word + word))].add(c > 0)
        lone = {m for m, seen in signs.items() if len(seen) == 1 and m not in free}

        def kept(block: Block) -> list[Terms]:
            return [v for v in block.basis if lone.isdisjoint(product([block.weight, v, v]))]

        self.blocks = [replace(b, basis=basis) for b in self.blocks if (basis := kept(b))]
        return bool(lone)

    def prove(
        self,
        prover: Prover,
        claim: Terms,
        squares: Sequence[Sequence[Square]],
        weights: Sequence[Fraction],
    ) -> Row:
        """Derive `claim >= 0` from each block's squares and the weights of the ideal."""
        terms: list[Term] = []
        for block, own in zip(self.blocks, squares, strict=True):
            factor = block.scale / self.scale
            terms += [
                [written(w * factor), squared(root), *block.factors] for w, root in own if root
            ]
        multipliers: dict[int, list[Terms]] = defaultdict(list)
        for (line, word, _), weight in zip(self.ideal, weights, strict=True):
            multipliers[line].append(exact.scaled(word, weight / self.scale))
        terms += [[1, polynomial(exact.total(parts)), line] for line, parts in multipliers.items()]

        def derive(more: list[Term]) -> Row:
            row = prover.derive(claim, terms + more, {"coordinates": self._moves}, as_stated=True)
            if prover.terms(row) != claim:
                raise Unproven
            return row

        def negative(row: Row) -> Row:
            """If `p <= 0`, then `p = M p - (M - 1) p` is a sum of terms that are not negative."""
            return derive(
                [row.times(c, squared({m[::2]: 1})) for m, c in self._multiplier.items() if m]
            )

        return derive([]) if self._multiplier == ONE else prover.cases(claim, lambda r: r, negative)


def _rows(lines: Sequence[Line], moved: Coordinates) -> tuple[list, list]:
    """The inequalities and the equalities, each with the factors that cite it."""
    inequalities: list[tuple[tuple, Terms]] = []
    equalities: list[tuple[tuple, Terms]] = []
    for index, (relation, parts) in enumerate(lines):
        if relation == "norm":
            head = {"norm": index, "weights": [1] + [0] * (len(parts) - 1)}
            tail = (exact.real_product([p, p], -1) for p in parts[1:])
            inequalities += [
                ((head,), parts[0]),
                ((index,), exact.total([product(parts[:1] * 2), *tail])),
            ]
        elif relation != "matrix":
            (equalities if relation == "zero" else inequalities).append(((index,), parts[0]))
    return (
        [(cited, moved(p)) for cited, p in inequalities if exact.varying(p)],
        [(cited, moved(p)) for cited, p in equalities if exact.varying(p)],
    )


def _basis(letters: Sequence[int], degree: int) -> list[Terms]:
    """All monomials up to a degree."""
    degrees = range(degree + 1)
    return [{word: 1} for k in degrees for word in combinations_with_replacement(letters, k)]


def _degree(terms: Terms) -> int:
    return max(map(len, terms), default=0)


def _unit(parts: Sequence[Terms]) -> Fraction:
    """The power of two that takes the largest coefficient to about 1."""
    top = Fraction(max((max(c, -c) for p in parts for c in p.values()), default=0) or 1)
    return Fraction(2) ** (top.denominator.bit_length() - top.numerator.bit_length())
