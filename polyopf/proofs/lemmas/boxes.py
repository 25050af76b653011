"""A tree of boxes as lemmas: each cut, combination and split, in the order that it was made."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from math import prod
from typing import Any

import numpy as np

from polyopf.certify import checker as exact
from polyopf.model import Relation
from polyopf.model.exact import Terms
from polyopf.proofs.boxes import Box, Combination, Cut, Enclosed
from polyopf.proofs.lemmas.derivation import Derivation, Goal
from polyopf.proofs.lemmas.prover import Row, Term, Unproven, both, squared
from polyopf.proofs.lemmas.ranges import enclosed


def prove_boxes(known: Derivation, root: Box) -> Row:
    """The goal's target, less the bound that the tree proves."""
    return _Writer(known, root).under_cutoff()


def _itself(row: Row) -> Row:
    return row


class _Writer:
    """For a box and its descendants, with the cost and the variables that `known` has."""

    def __init__(self, known: Derivation, top: Box) -> None:
        self._known, self._prover, self._top = known, known.prover, top
        self._rows, self._given = top.rows, top.rows.given
        self._letters: list[int] = (4 * known.variables + 4).tolist()
        self._room: Row | None = None

    def under_cutoff(self) -> Row:
        """Points above the cutoff cost more than it, so only the others need a proof."""
        known, cutoff = self._known, self._top.root.cutoff
        if cutoff == np.inf:
            return self.box(self._top)
        room = exact.total([{(): Fraction(cutoff)}, exact.scaled(known.goal.target, -1)])
        return self._prover.cases(room, self._with_room, _itself)

    def _with_room(self, room: Row) -> Row:
        self._room = self._prover.summed([room.times(1), self._known.cost.times(-1)])
        return self.box(self._top)

    def _inside(self, variable: int, upper: bool, end: Fraction | float) -> Terms:
        """`end - x`, or `x - end`."""
        sign = -1 if upper else 1
        return exact.total([{(self._letters[variable],): sign, (): -sign * Fraction(end)}])

    def box(self, box: Box) -> Row:
        prover = self._prover
        for cut in box.cuts:
            with suppress(Unproven):
                self._cut(cut)
            prover.check_ranges((self._letters[cut.variable],))
        for j in np.flatnonzero(box.lower > box.upper).tolist():
            prover.check_ranges((self._letters[j],))
        if box.division is not None and box.proven > box.bound:
            j, value, below, above = box.division
            if value is None:
                return self._at_ends(box, j, below, above)
            holds, fails = partial(self._side, below), partial(self._side, above)
            return prover.cases(self._inside(j, True, value), holds, fails)
        if (proof := box.certificate) is None:
            raise Unproven
        if not proof.multipliers.costed:
            self._combine({}, proof, [])
            raise Unproven  # or else there was a contradiction
        return self._combine(self._known.goal.target, proof, [self._known.cost.times(-1)])

    def _at_ends(self, box: Box, j: int, below: Box, above: Box) -> Row:
        """A concave cost is above its chord, whose ends are bounded by proofs of their own."""
        known, prover, x = self._known, self._prover, self._letters[j]
        cost = exact.total([prover.terms(known.cost), known.goal.target])
        ends, sides = [Fraction(box.lower[j]), Fraction(box.upper[j])], []
        for end, child in zip(ends, (below, above), strict=True):
            variables = known.variables.copy()
            variables[j] = prover.define({(): end})[0] // 4 - 1
            parts = (
                {tuple(k for k in m if k != x): c * end ** m.count(x)} for m, c in cost.items()
            )
            letter, definition = prover.define(exact.total(parts))
            fixed = replace(known, variables=variables, cost=definition, goal=Goal({(letter,): 1}))
            bound = _Writer(fixed, child).under_cutoff()
            sides.append(prover.summed([bound.times(1), definition.times(1)]))
        low, high = (
            prover.derive(self._inside(j, up, ends[up]), [], as_stated=True) for up in (False, True)
        )
        share, curvature = 1 / (ends[1] - ends[0]), cost.get((x, x), 0)
        chord = [
            both(sides[0], high, share),
            both(sides[1], low, share),
            both(low, high, -curvature),
        ]
        return prover.derive(known.goal.target, [*chord, known.cost.times(-1)])

    def _side(self, child: Box, _: Row) -> Row:
        return self.box(child)

    def _cut(self, cut: Cut) -> None:
        prover, (j, upper, end, reason) = self._prover, cut
        claim = self._inside(j, upper, end)
        if isinstance(reason, Enclosed):
            prover.once(id(reason), partial(self._enclose, reason))
            prover.derive(claim, [], as_stated=True)
        elif isinstance(reason, Combination):
            row = prover.once(id(reason), partial(self._slopes, reason))
            slope = abs(Fraction(prover.terms(row)[self._letters[j],]))
            prover.derive(claim, [row.times(1 / slope)], as_stated=True)
        elif isinstance(reason, int):
            prover.derive(claim, [self._row(reason).times(-1 if upper else 1)], as_stated=True)
        elif reason is not None:
            row, sign = self._row(reason[0]), reason[1] * (1 if reason[0] else -1)
            prover.cases(claim, _itself, lambda _: self._refute([row.times(sign)]))
        elif j in self._given.pairs:
            self._round_pair(j, upper, end)
        else:
            known = self._end(j, upper)
            prover.cases(
                claim, _itself, lambda row: self._refute([row.times(1), known.times(1)]), 1
            )

    def _refute(self, terms: list[Term]) -> Row:
        self._prover.derive({}, terms)
        raise Unproven

    def _enclose(self, reason: Enclosed) -> Row:
        enclosed(
            replace(self._known, problem=reason.problem), reason.enclosure, partial(self._row, 0)
        )
        return Row(self._prover.checker.count - 1)

    def _end(self, j: int, upper: bool) -> Row:
        """The line of a variable's best known bound."""
        if (found := self._prover.bound((self._letters[j],), upper)) is None:
            raise Unproven
        return found[0]

    def _round_pair(self, j: int, upper: bool, end: float) -> None:
        """From `(x - low)(x - high) = 0`: an end is at most the far value, or else the near one."""
        prover, (low, high, line) = self._prover, self._given.pairs[j]
        x = (self._letters[j],)
        equation = Row(line, -1 / Fraction(prover.terms(Row(line))[x + x]))
        if end == (high if upper else low):
            square = squared(exact.total([{x: 1, (): -Fraction(end)}]))
            terms = [equation.times(1), [1, square]]
            prover.summed([prover.summed(terms).times(1 / (Fraction(high) - Fraction(low)))])
            return
        limit = self._end(j, upper)
        spare = -prover.terms(limit).get((), 0) + Fraction(high if upper else -low)
        if spare <= 0:
            raise Unproven

        def beyond(row: Row) -> Row:
            return prover.summed([equation.times(-1 / spare), both(row, limit, 1 / spare)])

        prover.cases(self._inside(j, upper, end), _itself, beyond)

    def _row(self, row: int) -> Row:
        """A signed row of the `Inequalities`; for the objective, the cutoff less that."""
        if not row:
            assert self._room is not None
            return self._room
        line, constraints = int(self._given.source[row]), self._known.problem.constraints
        if constraints.relation[line] != Relation.NORM:
            return Row(line)
        head = {"norm": line, "weights": [1] + [0] * (int(constraints.sizes[line]) - 1)}
        factor = head if row <= constraints.polynomials.count else line
        return self._prover.once(("row", row), lambda: self._prover.summed([[1, factor]]))

    def _slopes(self, proof: Combination) -> Row:
        """The linear inequality from which a combination's ranges follow."""
        pairs = zip(proof.variables.tolist(), proof.slopes.tolist(), strict=True)
        claim = {
            (self._letters[j],): -Fraction(slope) / Fraction(proof.scale[j]) for j, slope in pairs
        }
        cutoff = [self._row(0).times(1)] if proof.multipliers.costed else []
        return self._combine(claim, proof, cutoff)  # type: ignore[arg-type]

    def _combine(self, claim: Terms, proof: Combination, more: list[Term]) -> Row:
        terms = [*more, *self._products(proof), *self._squares(proof)]
        moves = enumerate(zip(proof.centre.tolist(), np.abs(proof.scale).tolist(), strict=True))
        letters = {
            "coordinates": [[self._letters[j], *move] for j, move in moves if move != (0, 1)]
        }
        return self._prover.derive(claim, terms, letters)

    def _products(self, proof: Combination) -> Iterator[Term]:
        rows, count, given = self._rows, len(proof.scale), proof.multipliers
        factor: Callable[[int], Row] = partial(self._factor, proof, {})
        for row, weight in zip(given.rows.tolist(), given.weights.tolist(), strict=True):
            products = [[k for k in rows.factors[row].tolist() if k]]
            if row >= rows.triangles:
                products.append([k + count if k <= count else k - count for k in products[0]])
            for product in products:
                *others, last = map(factor, product)
                scale = prod(Fraction(each.scale) for each in others)
                yield last.times(Fraction(weight) * scale, *(each.line for each in others))

    def _factor(self, proof: Combination, known: dict[int, Row], k: int) -> Row:
        """`t`, `1 - t` or a given row, as `Linearization` numbers them."""
        if k not in known:
            kind, j = divmod(k - 1, len(proof.scale))
            if kind >= 2:
                return self._row(k - 1 - 2 * len(proof.scale))
            scale = Fraction(proof.scale[j])
            claim = self._inside(
                j, bool(kind or scale < 0), Fraction(proof.centre[j]) + kind * scale
            )
            derive = partial(self._prover.derive, claim, [], as_stated=True)
            known[k] = Row(self._prover.once(tuple(claim.items()), derive).line, 1 / abs(scale))
        return known[k]

    def _squares(self, proof: Combination) -> Iterator[list[Any]]:
        rows, signs = self._rows, np.append(np.sign(proof.scale), 1)
        for k, vectors in proof.multipliers.squares:
            if (basis := rows.blocks[k].basis) is None:
                for vector in vectors.tolist():
                    entries = [[[entry]] for entry in vector]
                    yield [1, {"matrix": rows.blocks[k].constraint, "vector": entries}]
            elif len(vectors):
                words = [
                    [self._letters[j] for j in word if j >= 0]
                    for word in rows.words[basis].tolist()
                ]
                roots = vectors * signs[rows.words[basis]].prod(axis=1)
                yield [1, {"squares": [[words, roots.tolist()]]}]
