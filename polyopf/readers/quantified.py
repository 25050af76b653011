"""An inequality that must hold all over a set, in exact terms."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from math import prod

import numpy as np

from polyopf.errors import InputError
from polyopf.model import Constraints, Problem, Relation, letters
from polyopf.model.exact import Rational, Terms, has_error, rounded
from polyopf.model.lifts import Lift
from polyopf.readers import terms as exact
from polyopf.readers.assembly import assemble, needs_rounding
from polyopf.readers.conditions import Condition

CONSTANT = -1
"""The key of the part of a family that no unknown multiplies."""

_ROUNDING = Fraction(1, 2**35)  # of its terms: how far off a value may be, where it is not exact

Sample = tuple[Fraction, ...]
"""A value for each quantified variable."""


@dataclass(frozen=True, eq=False)
class Family:
    """`parts[CONSTANT] + sum(parts[j] * unknown j) >= 0` at every feasible point of `domain`.

    The domain's variables are the `count` quantified ones, and then its `lifts`. It is `inexact`
    if irrational numbers were rounded.
    """

    label: str
    parts: Mapping[int, Terms]
    domain: Problem
    count: int
    where: Sequence[Condition]
    lifts: Sequence[Lift]
    inexact: bool

    def value(self, terms: Terms, sample: Sample) -> Fraction:
        """A polynomial of the domain's variables at a sample; `ZeroDivisionError` at a pole."""
        return _value(terms, self._completed(sample))

    def contains(self, sample: Sample) -> bool:
        """Whether a sample is in the set, exactly."""
        try:
            point = self._completed(sample)
        except ZeroDivisionError:
            return False
        for _, relation, parts in self.where:
            head, *tail = (_value(part, point) for part in parts)
            if head < 0 or head**2 < sum(x * x for x in tail):
                return False
            if head and relation == Relation.ZERO:
                return False
        return True

    def is_exact(self, sample: Sample) -> bool:
        """Whether the inequality at a sample follows from the family as it was written."""
        return not self.inexact and self.contains(sample)

    def at_unknowns(self, unknowns: Sequence[Rational]) -> Terms:
        """The polynomial that must not be negative on the domain, for these unknowns."""
        weights = [*unknowns, 1]  # so that CONSTANT finds 1
        return exact.add(exact.scale(part, weights[j]) for j, part in self.parts.items())

    def at_sample(self, sample: Sample, sizes: np.ndarray | None = None) -> Terms:
        """The inequality at a sample, in the unknowns, with a largest coefficient of about 1.

        One that is not exact loses the coefficients that are only rounding. Given the unknowns'
        `sizes`, it is also loosened by more than rounding can have changed it.
        """
        point = self._completed(sample)
        values = {j: _value(part, point) for j, part in self.parts.items()}
        if not self.is_exact(sample):
            moduli = [abs(x) for x in point]
            slack = Fraction(0)
            for j, part in self.parts.items():
                error = _ROUNDING * _value({m: max(c, -c) for m, c in part.items()}, moduli)
                values[j] *= abs(values[j]) > error
                if sizes is not None:
                    slack += 2 * error * (1 if j == CONSTANT else Fraction(sizes[j]))
            values[CONSTANT] += slack
        top = max(map(abs, values.values())) or Fraction(1)
        unit = Fraction(2) ** (top.denominator.bit_length() - top.numerator.bit_length())
        return {
            () if j == CONSTANT else (letters.of_variable(j),): value * unit
            for j, value in values.items()
            if value
        }

    def _completed(self, sample: Sample) -> list[Fraction]:
        """A sample, followed by the values of the lifted variables."""
        point = list(sample)
        for lift in self.lifts:
            point.append(_value(lift.arguments[0], point) ** int(lift.exponent))
        return point


def _value(terms: Terms, point: Sequence[Fraction]) -> Fraction:
    return Fraction(sum(c * prod(point[letters.variable(x)] for x in m) for m, c in terms.items()))


def family(
    label: str,
    names: Sequence[str],
    unknowns: Mapping[int, int],
    inequality: Terms,
    where: Sequence[Condition],
    lifts: Sequence[Lift],
) -> Family:
    """The family of `inequality >= 0`, whose terms number their variables as `names` does.

    `unknowns` maps some of those to the problem's variables. The rest are quantified or lifted.
    """
    own = [i for i in range(len(names)) if i not in unknowns]
    renaming = {letters.of_variable(i): letters.of_variable(k) for k, i in enumerate(own)}
    given = [inequality, *(p for each in where for p in each.polynomials)]
    given += [lift.arguments[0] for lift in lifts]
    for terms in given:
        needs_rounding(label, terms)
    inexact = any(has_error(m) for terms in given for m in terms)

    def renamed(terms: Terms, place: str) -> Terms:
        if inexact:
            terms = {m: Fraction(rounded(c)) for m, c in exact.significant(terms).items()}
        for stray in (x for m in terms for x in m if x not in renaming):
            raise InputError(f"{label}: the unknown {names[letters.variable(stray)]} is in {place}")
        return {tuple(renaming[x] for x in m): c for m, c in terms.items()}

    parts: dict[int, Terms] = defaultdict(dict, {CONSTANT: {}})
    for monomial, value in inequality.items():
        held = [i for i in map(letters.variable, monomial) if i in unknowns]
        if len(held) > 1:
            product = "*".join(names[i] for i in held)
            raise InputError(f"{label}: it must be affine in the unknowns, and has {product}")
        rest = tuple(x for x in monomial if letters.variable(x) not in unknowns)
        parts[unknowns[held[0]] if held else CONSTANT][rest] = value
    lifts = [
        Lift(own.index(i), (renamed(terms, "a denominator"),), exponent)
        for i, (terms,), exponent, _ in lifts
    ]
    where = [c._replace(polynomials=[renamed(p, "where") for p in c.polynomials]) for c in where]
    parts = {j: renamed(part, "") for j, part in parts.items()}
    names = [names[i] for i in own]
    domain = assemble(names, range(len(own)), parts[CONSTANT], where, False, (), lifts)
    return Family(label, parts, domain, len(own) - len(lifts), where, lifts, inexact)


def sampled(
    problem: Problem, samples: Sequence[tuple[Family, Sample]], sizes: np.ndarray | None = None
) -> Problem:
    """The problem with each family's inequality at some samples.

    A row that is not exact is loosened by what rounding can change, for unknowns of these `sizes`.
    Without them nothing limits that, so it is loosened to `1 >= 0`: the result is a relaxation.
    """
    if not samples:
        return problem
    rows = [
        each.at_sample(sample, sizes) if sizes is not None or each.is_exact(sample) else exact.ONE
        for each, sample in samples
    ]
    labels = [f"{each.label} at {' '.join(map(str, sample))}" for each, sample in samples]
    stack = exact.to_polynomials(rows, np.arange(len(problem.variables)))
    written = {**problem.written, **dict(enumerate(rows, problem.polynomials.count))}
    problem = problem.with_constraints(Constraints.alike(stack, Relation.NONNEGATIVE, labels))
    return replace(problem, written=written)
