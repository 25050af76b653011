"""The cuts of a box, and the combinations of a linearization's rows, as exact lemmas."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from math import prod
from typing import Any

import numpy as np

from polyopf.certify import checker as exact
from polyopf.model import Relation, letters
from polyopf.model.exact import Terms
from polyopf.presolve.rlt.inequalities import Inequalities
from polyopf.proofs.boxes import (
    Box,
    Combination,
    Cut,
    Denominator,
    Enclosed,
    Probed,
    Propagated,
    ReducedCosts,
)
from polyopf.proofs.lemmas.derivation import Derivation
from polyopf.proofs.lemmas.prover import Prover, Row, Term, Unproven, both, squared
from polyopf.proofs.lemmas.ranges import enclosed


def inside(known: Derivation, variable: int, upper: bool, end: Fraction | float) -> Terms:
    """The polynomial `end - x` if `upper`, and otherwise `x - end`."""
    sign = -1 if upper else 1
    return exact.total([{(known.letter(variable),): sign, (): -sign * Fraction(end)}])


def known_end(known: Derivation, variable: int, upper: bool, end: Fraction | float) -> Row:
    """The row `inside >= 0`, from the ranges that the checker knows."""
    return known.prover.derive(inside(known, variable, upper, end), [], as_stated=True)


def rounded_down(prover: Prover, row: Row) -> Row:
    """A row whose other terms are always whole, with its constant rounded down."""
    terms = prover.terms(row)
    claim = exact.total([terms, {(): -(terms.get((), 0) % 1)}])

    def refute(negation: Row) -> Row:
        prover.summed([negation.times(1), row.times(1)])
        raise Unproven

    return prover.cases(claim, lambda holds: holds, refute, hole=1)


class BoxLemmas:
    """Writes lemmas about the boxes of `given`. `cutoff()` derives the cutoff less the cost."""

    def __init__(self, known: Derivation, given: Inequalities, cutoff: Callable[[], Row]) -> None:
        self._known = known
        self._prover = known.prover
        self._given = given
        self._cutoff = cutoff

    def narrow(self, box: Box) -> None:
        """Prove a box's cuts in their order. Raises `Contradiction` if they leave it empty."""
        for cut in box.cuts:
            with suppress(Unproven):
                self._cut(cut)
            self._prover.check_ranges((self._known.letter(cut.variable),))
        for variable in np.flatnonzero(box.lower > box.upper).tolist():
            self._prover.check_ranges((self._known.letter(variable),))

    def bound(self, proof: Combination) -> Row:
        """The goal's target less the bound that a combination proves."""
        if not proof.multipliers.costed:
            self._combine({}, proof, [])
            raise Unproven  # or else there was a contradiction
        return self._combine(self._known.goal.target, proof, [self._known.cost.times(-1)])

    def _cut(self, cut: Cut) -> None:
        prover = self._prover
        variable, upper, end, reason = cut
        claim = inside(self._known, variable, upper, end)
        if isinstance(reason, Enclosed):
            prover.once(id(reason), partial(self._enclose, reason))
            prover.derive(claim, [], as_stated=True)
        elif isinstance(reason, ReducedCosts):
            row = prover.once(id(reason), partial(self._reduced_costs, reason))
            slope = abs(Fraction(prover.terms(row)[self._known.letter(variable),]))
            prover.derive(claim, [row.times(1 / slope)], as_stated=True)
        elif isinstance(reason, Probed):
            below, above = (partial(self._end_within, half, claim) for half in reason.halves)
            prover.cases(inside(self._known, reason.variable, True, reason.value), below, above)
        elif isinstance(reason, Denominator):
            prover.derive(claim, [self._row(reason.row).times(-1 if upper else 1)], as_stated=True)
        elif isinstance(reason, Propagated):
            term = self._row(reason.row).times(reason.sign if reason.row else 1)
            prover.cases(claim, lambda row: row, lambda _: self._refute([term]))
        elif variable in self._given.pairs:
            self._round_pair(variable, upper, end)
        else:
            term = self._best_end(variable, upper).times(1)
            prover.cases(claim, lambda row: row, lambda row: self._refute([row.times(1), term]), 1)

    def _end_within(self, box: Box, claim: Terms, _: Row) -> Row:
        """A claim on one variable, from the ranges that a box's cuts give."""
        self.narrow(box)
        return self._prover.derive(claim, [], as_stated=True)

    def _refute(self, terms: list[Term]) -> Row:
        """Raise `Contradiction` if the terms add up to a negative, and `Unproven` if not."""
        self._prover.derive({}, terms)
        raise Unproven

    def _enclose(self, reason: Enclosed) -> Row:
        rows = self._known.rows[: len(reason.problem.constraints)]
        known = replace(self._known, problem=reason.problem, rows=rows)
        enclosed(known, reason.enclosure, self._cutoff)
        return Row(self._prover.checker.count - 1)

    def _best_end(self, variable: int, upper: bool) -> Row:
        """The line of a variable's best known bound."""
        if (found := self._prover.bound((self._known.letter(variable),), upper)) is None:
            raise Unproven
        return found[0]

    def _round_pair(self, variable: int, upper: bool, end: float) -> None:
        """From `(x - low)(x - high) = 0`: an end is at most the far value, or else the near one."""
        prover = self._prover
        low, high, constraint = self._given.pairs[variable]
        x = (self._known.letter(variable),)
        line = self._known.rows[constraint]().line
        equation = Row(line, -1 / Fraction(prover.terms(Row(line))[x + x]))
        if end == (high if upper else low):
            square = squared(exact.total([{x: 1, (): -Fraction(end)}]))
            total = prover.summed([equation.times(1), [1, square]])
            prover.summed([total.times(1 / (Fraction(high) - Fraction(low)))])
            return
        limit = self._best_end(variable, upper)
        spare = -prover.terms(limit).get((), 0) + Fraction(high if upper else -low)
        if spare <= 0:
            raise Unproven

        def beyond(row: Row) -> Row:
            return prover.summed([equation.times(-1 / spare), both(row, limit, 1 / spare)])

        prover.cases(inside(self._known, variable, upper, end), lambda row: row, beyond)

    def _row(self, row: int) -> Row:
        """A signed row of the `Inequalities`; for the objective, the cutoff less that."""
        if not row:
            return self._cutoff()
        constraints = self._given.problem.constraints
        constraint = int(self._given.source[row])
        stated = self._known.rows[constraint]()
        if row in self._given.steps:
            step = self._given.steps[row]
            derive = partial(
                rounded_down, self._prover, Row(stated.line, Fraction(stated.scale) / step)
            )
            return Row(self._prover.once(("row", row, "rounded"), derive).line, step)
        if constraints.relation[constraint] != Relation.NORM:
            return stated
        head = {"norm": stated.line, "weights": [1] + [0] * int(constraints.sizes[constraint] - 1)}
        factor = head if row <= constraints.polynomials.count else stated.line
        return self._prover.once(("row", row, "box"), lambda: self._prover.summed([[1, factor]]))

    def _reduced_costs(self, reason: ReducedCosts) -> Row:
        """The linear inequality from which ranges follow by reduced costs."""
        proof = reason.combination
        claim: Terms = {
            (self._known.letter(variable),): -Fraction(slope) / Fraction(proof.scale[variable])
            for variable, slope in zip(reason.variables.tolist(), reason.slopes, strict=True)
        }
        cutoff = [self._cutoff().times(1)] if proof.multipliers.costed else []
        return self._combine(claim, proof, cutoff)

    def _combine(self, claim: Terms, proof: Combination, more: list[Term]) -> Row:
        """Derive a claim from the terms of a combination and `more`, in its coordinates."""
        terms = [*more, *self._products(proof), *self._squares(proof)]
        own = letters.of_variable(self._known.variables).tolist()
        moves = zip(own, proof.centre.tolist(), np.abs(proof.scale).tolist(), strict=True)
        coordinates = [list(move) for move in moves if move[1:] != (0, 1)]
        return self._prover.derive(claim, terms, {"coordinates": coordinates})

    def _products(self, proof: Combination) -> Iterator[Term]:
        """The combination's rows, each a product of factors. A triangle has two such products."""
        count = len(proof.scale)
        given = proof.multipliers
        factor: Callable[[int], Row] = partial(self._factor, proof, {})
        for row, weight in zip(given.rows.tolist(), given.weights.tolist(), strict=True):
            products = [[k for k in proof.rows.factors[row].tolist() if k]]
            if row >= proof.rows.triangles:
                products.append([k + count if k <= count else k - count for k in products[0]])
            for product in products:
                *others, last = map(factor, product)
                scale = prod(Fraction(each.scale) for each in others)
                yield last.times(Fraction(weight) * scale, *(each.line for each in others))

    def _factor(self, proof: Combination, found: dict[int, Row], number: int) -> Row:
        """`t`, `1 - t` or a given row, as `Linearization` numbers them."""
        kind, variable = divmod(number - 1, len(proof.scale))
        if kind >= 2:
            return self._row(number - 1 - 2 * len(proof.scale))
        if number not in found:
            scale = Fraction(proof.scale[variable])
            end = Fraction(proof.centre[variable]) + kind * scale
            upper = bool(kind or scale < 0)
            derive = partial(known_end, self._known, variable, upper, end)
            row = self._prover.once((self._known.letter(variable), upper, end), derive)
            found[number] = Row(row.line, 1 / abs(scale))
        return found[number]

    def _squares(self, proof: Combination) -> Iterator[list[Any]]:
        rows = proof.rows
        signs = np.append(np.sign(proof.scale), 1)
        own = letters.of_variable(self._known.variables).tolist()
        for k, vectors in proof.multipliers.squares:
            block = rows.blocks[k]
            if block.basis is None:
                line = self._known.rows[block.constraint]().line
                for vector in vectors.tolist():
                    yield [1, {"matrix": line, "vector": [[[entry]] for entry in vector]}]
            elif len(vectors):
                words = rows.words[block.basis]
                monomials = [[own[j] for j in word if j >= 0] for word in words.tolist()]
                roots = vectors * signs[words].prod(axis=1)
                yield [1, {"squares": [[monomials, roots.tolist()]]}]
