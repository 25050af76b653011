"""An inequality that must hold all over a set, in exact terms."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from math import prod

import numpy as np

from polyopf.errors import InputError
from polyopf.model import Constraints, Problem, Relation
from polyopf.model.exact import Terms, has_error, rounded
from polyopf.readers import terms as exact
from polyopf.readers.statement import Condition, Lift, assemble

_ROUNDING = Fraction(1, 2**35)  # of its terms: how far off a value may be, where it is not exact

Sample = tuple[Fraction, ...]
"""A value for each quantified variable."""


@dataclass(frozen=True, eq=False)
class Family:
    """`parts[-1] + sum(parts[j] * unknown j) >= 0` at every feasible point of `domain`.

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
        """`ZeroDivisionError` at a pole."""
        return _value(terms, self._completed(sample))

    def holds(self, sample: Sample) -> bool:
        """Whether a sample is in the set, exactly."""
        try:
            point = self._completed(sample)
        except ZeroDivisionError:
            return False
        for _, relation, parts in self.where:
            head, *tail = (_value(part, point) for part in parts)
            if (
                head < 0
                or head**2 < sum(x * x for x in tail)
                or (head and relation == Relation.ZERO)
            ):
                return False
        return True

    def is_exact(self, sample: Sample) -> bool:
        """Whether the inequality at a sample follows from the family as it was written."""
        return not self.inexact and self.holds(sample)

    def row(self, sample: Sample, sizes: np.ndarray | None = None) -> Terms:
        """The inequality at a sample, in the unknowns, with a largest coefficient of about 1.

        One that is not exact loses the coefficients that are only rounding. Given the unknowns'
        `sizes`, it is also loosened by more than rounding can have changed it.
        """
        point = self._completed(sample)
        by_part = {j: _value(part, point) for j, part in self.parts.items()}
        if not self.is_exact(sample):
            moduli, slack = [abs(x) for x in point], Fraction(0)
            for j, part in self.parts.items():
                doubt = _ROUNDING * _value({m: max(c, -c) for m, c in part.items()}, moduli)
                by_part[j] *= abs(by_part[j]) > doubt
                slack += 0 if sizes is None else 2 * doubt * Fraction(sizes[j] if j >= 0 else 1)
            by_part[-1] += slack
        values = {(4 * j + 4,) * (j >= 0): value for j, value in by_part.items()}
        top = max(map(abs, values.values())) or Fraction(1)
        unit = Fraction(2) ** (top.denominator.bit_length() - top.numerator.bit_length())
        return {monomial: value * unit for monomial, value in values.items() if value}

    def _completed(self, sample: Sample) -> list[Fraction]:
        point = list(sample)
        for _, terms, inverted in self.lifts:
            point.append(1 / _value(terms, point) if inverted else _value(terms, point))
        return point


def _value(terms: Terms, point: Sequence[Fraction]) -> Fraction:
    return Fraction(sum(c * prod(point[x // 4 - 1] for x in m) for m, c in terms.items()))


def family(
    label: str,
    names: Sequence[str],
    unknowns: Mapping[int, int],
    inequality: Terms,
    where: Sequence[Condition],
    lifts: Sequence[Lift],
) -> Family:
    """`unknowns` numbers some of the terms' variables. The others are quantified or lifted."""
    own = [i for i in range(len(names)) if i not in unknowns]
    letters = {4 * i + 4: 4 * k + 4 for k, i in enumerate(own)}
    every = [
        inequality,
        *(p for each in where for p in each.polynomials),
        *(x.value for x in lifts),
    ]
    inexact = any(has_error(m) for terms in every for m in terms)

    def renamed(terms: Terms, place: str) -> Terms:
        for stray in (x for m in terms if not has_error(m) for x in m if x not in letters):
            raise InputError(f"{label}: the unknown {names[stray // 4 - 1]} is in {place}")
        kept = {tuple(letters[x] for x in m): c for m, c in terms.items() if not has_error(m)}
        return exact.add([{m: Fraction(rounded(c)) for m, c in kept.items()} if inexact else kept])

    parts: dict[int, Terms] = defaultdict(dict, {-1: {}})
    for monomial, value in inequality.items():
        held = [x // 4 - 1 for x in monomial if x // 4 - 1 in unknowns]
        if len(held) > 1:
            product = "*".join(names[i] for i in held)
            raise InputError(f"{label}: it must be affine in the unknowns, and has {product}")
        rest = tuple(x for x in monomial if x // 4 - 1 not in unknowns)
        parts[unknowns[held[0]] if held else -1][rest] = value
    lifts = [Lift(own.index(i), renamed(terms, "a denominator"), up) for i, terms, up in lifts]
    where = [c._replace(polynomials=[renamed(p, "where") for p in c.polynomials]) for c in where]
    parts = {j: renamed(part, "") for j, part in parts.items()}
    names = [names[i] for i in own]
    domain = assemble(names, range(len(own)), parts[-1], where, False, (), lifts)
    return Family(label, parts, domain, len(own) - len(lifts), where, lifts, inexact)


def sampled(
    problem: Problem, samples: Sequence[tuple[Family, Sample]], sizes: np.ndarray | None = None
) -> Problem:
    """The problem with each family's inequality at some samples. Their labels say which."""
    if not samples:
        return problem
    rows = [each.row(sample, sizes) for each, sample in samples]
    labels = [f"{each.label} at {' '.join(map(str, sample))}" for each, sample in samples]
    stack = exact.to_polynomials(rows, np.arange(len(problem.variables)))
    written = {**problem.written, **dict(enumerate(rows, problem.polynomials.count))}
    problem = problem.with_constraints(Constraints.alike(stack, Relation.NONNEGATIVE, labels))
    return replace(problem, written=written)


def samples_named(labels: Sequence[str], families: Sequence[Family]) -> list[tuple[Family, Sample]]:
    """The samples that `sampled` wrote into these labels. Each must lie in its family's set."""
    by_label, found = {each.label: each for each in families}, []
    for label in labels:
        name, _, numbers = label.partition(" at ")
        if (each := by_label.get(name)) is not None:
            ratios = (map(int, number.split("/")) for number in numbers.split())
            sample = tuple(Fraction(*ratio) for ratio in ratios)
            if len(sample) != each.count or not each.holds(sample):
                raise InputError(f"it takes {name} at a point outside its set")
            found.append((each, sample))
    return found
