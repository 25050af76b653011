"""One certificate's multipliers as one lemma."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from polyopf.certify import checker as exact
from polyopf.certify.checker import Coordinates
from polyopf.model import Polynomials, Problem, Relation, letters
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate, SumOfSquares
from polyopf.model.exact import Terms, terms_of
from polyopf.model.reformulation import rectangular_images
from polyopf.presolve.bounds import monomial_ranges
from polyopf.presolve.reformulation import reformulate
from polyopf.proofs.files import written, written_terms
from polyopf.proofs.lemmas.derivation import Derivation, with_letters
from polyopf.proofs.lemmas.prover import Row, Term, Unproven, own_letters, polynomial
from polyopf.proofs.lemmas.squares import blocks_of
from polyopf.proofs.remainder import check_shape, in_dual_cone
from polyopf.proofs.shortening import Shortened, shortened

# An entry under this share of its root's largest only lengthens the checker's integers.
_NEGLIGIBLE = 2.0**-100
_SAME_BOUND = 1e-13  # of a variable's scale: a line that serves for a box as it is


def combine(known: Derivation, certificate: Certificate) -> Row:
    """The goal's target less its bound. The exact ranges must hold those of `known.problem`."""
    short = shortened(known.problem, certificate, known.goal.needed)
    row = short and combine_shortened(known, short)
    return row or _Combination(known, certificate).derive()


def combine_shortened(known: Derivation, short: Shortened) -> Row | None:
    """The goal's target less the bound of a shortened certificate; None if that does not follow."""
    combination = _Combination(known, short.certificate)
    for spare in dict.fromkeys([short.spare, short.spare / 100]):
        with suppress(Unproven):
            return combination.confirm(replace(short, spare=spare))
    return None


def _error_each(spare: float, count: int) -> float:
    """What rounding each of so many numbers may cost at worst, if all together may cost `spare`.

    Many errors mostly cancel: 100,000 of them cost 1 to 6% of their worst case, on PGLib's cases.
    """
    return spare / count * float(np.clip(np.sqrt(count) / 50, 0.2, 5))


class _Combination:
    """A certificate's multipliers as the terms of one lemma, in its reformulated variables."""

    def __init__(self, known: Derivation, certificate: Certificate) -> None:
        self.known = known
        self.certificate = certificate
        steps = certificate.restatement
        self.problem: Problem = reformulate(known.problem, steps)
        check_shape(self.problem, certificate)
        self._letters = letters.of_variable(known.variables)
        if steps.rectangular:
            imaginary = letters.imaginary_part(self._letters[rectangular_images(known.problem)[1]])
            self._letters = np.append(self._letters, imaginary)
        marked = letters.marked(self._letters, self.problem.variables.is_complex).tolist()
        moves = zip(marked, steps.centre.real.tolist(), steps.scale.tolist(), strict=True)
        self.fields: dict[str, Any] = {"rectangular": True} if steps.rectangular else {}
        if moved := [list(move) for move in moves if move[1:] != (0, 1)]:
            self.fields["coordinates"] = moved
        back = [
            [x, written(-Fraction(c) / Fraction(s)), written(1 / Fraction(s))] for x, c, s in moved
        ]
        self._unscaled = Coordinates({}, {"coordinates": back})
        self._factors: dict[int, tuple[Any, list[int]]] = {}

    def confirm(self, short: Shortened) -> Row:
        """The lemma that claims the bound of the certificate's short form."""
        target = {} if self.certificate.infeasible else self.known.goal.target
        claim = exact.total([target, {(): Fraction(-short.bound)}])
        fields = dict(self.fields)
        if len(short.variables):
            own = letters.marked(self._letters[short.variables], True).tolist()
            fields["diagonal"] = list(zip(own, short.diagonal.tolist(), strict=True))
        return self.known.prover.confirm(claim, self._terms(short.spare), fields)

    def derive(self) -> Row:
        """The lemma with all digits of the multipliers, and the best bound that they give."""
        certificate = self.certificate
        terms = self._terms()
        left, right = (
            [own_letters(filter(None, word)) for word in self._renamed(stack).monomials.tolist()]
            for stack in (certificate.left, certificate.right)
        )
        pairs = {tuple(sorted(a + b)): a for a, b in zip(left, right, strict=True) if a + b}
        target = {} if certificate.infeasible else self.known.goal.target
        row = self.known.prover.derive(target, terms, self.fields, pairs)
        if certificate.infeasible:
            raise Unproven
        return row

    def _terms(self, spare: float = 0) -> list[Term]:
        """All terms of the lemma. Rounding the squares may cost `spare`."""
        certificate = self.certificate
        terms = [*self._weighted(), *self._sums(certificate.sums, spare), *self._ideal()]
        if not certificate.infeasible:
            shares = np.clip(certificate.shares, 0, 1)
            roots = self._renamed(self.problem.squares)
            terms += self.known.goal.lowered(certificate.tangents, shares, roots)
        return terms

    def _renamed(self, stack: Polynomials) -> Polynomials:
        return with_letters(stack, self._letters)

    def _term(self, constraint: int, weight: float, *factors: Any) -> Term:
        """A multiple of a constraint of the reformulated problem."""
        scale, lines = self._lines(constraint)
        return [written(weight if scale == 1 else scale * Fraction(weight)), *factors, *lines]

    def _lines(self, constraint: int) -> tuple[Any, list[int]]:
        """A number and lines whose product is that constraint."""
        if constraint not in self._factors:
            steps = self.certificate.restatement
            rows = self.known.rows
            box = constraint - len(rows)
            product = box - len(steps.boxes)
            if box < 0:
                parts = [self._of_row(rows[constraint]())]
            elif product < 0:
                parts = [self._of_row(self._end(steps.boxes[box], up)) for up in (False, True)]
            elif product < len(steps.products):
                parts = [self._lines(factor) for factor in steps.products[product].tolist()]
            else:
                source, sign = steps.projections[product - len(steps.products), :2].tolist()
                parts = [self._of_row(self._derived(constraint, [self._term(source, sign)]))]
            scale = parts[0][0] * parts[1][0] if len(parts) == 2 else parts[0][0]
            self._factors[constraint] = scale, [line for _, lines in parts for line in lines]
        return self._factors[constraint]

    @staticmethod
    def _of_row(row: Row) -> tuple[Any, list[int]]:
        return 1 if row.scale == 1 else Fraction(row.scale), [row.line]

    def _derived(self, constraint: int, terms: list[Term]) -> Row:
        constraints = self.problem.constraints
        row = self._renamed(constraints.polynomials[[constraints.starts[constraint]]])
        return self._stated(terms_of(row, 0), terms)

    def _stated(self, scaled: Terms, terms: list[Term]) -> Row:
        """A claim that is written in the lemma's own letters."""
        claim = self._unscaled(scaled)
        held = {letters.number(x) for line in (claim, *self._cited(terms)) for m in line for x in m}
        moves = [
            move for move in self.fields.get("coordinates", ()) if letters.number(move[0]) in held
        ]
        return self.known.prover.derive(
            claim, terms, self.fields | {"coordinates": moves}, as_stated=True
        )

    def _cited(self, terms: list[Term]) -> list[Terms]:
        return [self.known.prover.terms(Row(line)) for _, *lines in terms for line in lines]

    def _end(self, variable: int, upper: bool) -> Row:
        """`upper - u` or `u - lower`, with the very bound that the multipliers were found for."""
        steps = self.certificate.restatement
        variables = self.problem.variables
        letter = int(self._letters[variable])
        sign = -1 if upper else 1
        end = Fraction((variables.upper if upper else variables.lower)[variable])
        centre = Fraction(steps.centre[variable].real)
        scale = Fraction(steps.scale[variable])
        found = self.known.prover.bound((letter,), upper)
        if found and abs((found[1] - centre) / scale - end) <= _SAME_BOUND:
            return Row(found[0].line, found[0].scale / scale)
        return self._stated({(letter,): sign, (): -sign * end}, [])

    def _weighted(self) -> Iterator[Term]:
        constraints = self.problem.constraints
        weights = in_dual_cone(constraints, self.certificate.weights)
        if not np.isfinite(weights).all():
            raise Unproven
        listed = weights.tolist()
        used = np.unique(constraints.owner[weights != 0])
        columns = used, constraints.starts[used], constraints.sizes[used]
        norms = (constraints.relation[used] == Relation.NORM).tolist()
        for i, start, size, is_norm in zip(*(x.tolist() for x in columns), norms, strict=True):
            if is_norm:
                yield [1, {"norm": self._lines(i)[1][0], "weights": listed[start : start + size]}]
            else:
                yield self._term(i, listed[start])

    def _ideal(self) -> Iterator[Term]:
        ideal = self._renamed(self.certificate.ideal)
        for row, constraint in enumerate(self.certificate.ideal_constraint.tolist()):
            if ideal.sizes[row]:
                yield self._term(constraint, 1, polynomial(terms_of(ideal, row)))

    def _reaches(self, sums: SumOfSquares) -> np.ndarray:
        """For each constraint and then for 1, about how large it is times two roots' monomials."""
        constraints = self.problem.constraints
        stack = constraints.polynomials
        in_rows, in_roots = (
            np.abs(monomial_ranges(each.monomials, self.problem.variables)).max(axis=0)
            for each in (stack, sums.roots)
        )
        sizes = np.add.reduceat(stack.total(abs(stack.coefficients) * in_rows), constraints.starts)
        sizes = np.where(constraints.relation == Relation.NORM, sizes**2, sizes)
        return np.append(sizes, 1.0) * in_roots.max() ** 2

    def _sums(self, sums: SumOfSquares, spare: float) -> Iterator[Term]:
        if not len(sums.roots.row):
            return
        keys = np.column_stack([sums.square, sums.component])
        place, index = mono.number(keys, sums.constraint + 1)
        roots = self._renamed(sums.roots.summed(index, len(place)))
        sizes = np.abs(roots.coefficients)
        roots = roots.filtered(sizes > _NEGLIGIBLE * roots.largest(sizes)[roots.row])
        owners, firsts = np.unique(sums.constraint[place], return_index=True)
        ends = [*firsts[1:].tolist(), len(place)]
        constraints = self.problem.constraints
        errors = _error_each(spare, len(sums.roots.row)) / self._reaches(sums) if spare else None
        for i, first, end in zip(owners.tolist(), firsts.tolist(), ends, strict=True):
            if i >= 0 and constraints.relation[i] == Relation.MATRIX:
                vectors: dict[int, list] = {}
                for row in range(first, end):
                    square, component = keys[place[row]].tolist()
                    vector = vectors.setdefault(square, [[]] * constraints.sides[i])
                    vector[component] = written_terms(terms_of(roots, row))
                for vector in vectors.values():
                    yield [1, {"matrix": self._lines(i)[1][0], "vector": vector}]
            elif blocks := blocks_of(roots, first, end, 0 if errors is None else errors[i]):
                factor = {"squares": blocks}
                yield [1, factor] if i < 0 else self._term(i, 1, factor)
