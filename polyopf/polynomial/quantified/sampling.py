"""Find the points of a family's set at which some unknowns break its inequality most."""

from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy import sparse

from polyopf.model import Polynomials, Relation
from polyopf.model.exact import Terms
from polyopf.presolve.bounds import derive_bounds
from polyopf.readers.quantified import Family, Sample
from polyopf.readers.terms import product, subtract, to_polynomials
from polyopf.search.scales import Scales

_CLOUD, _CELLS = 600, 12
_TRIALS, _STEPS = 16, 45  # of the evolution strategy, for each cell
_REACH = 1e6  # times a variable's scale, past its finite ends
_NEWTON_STEPS, _DIFFERENCE = 6, 1e-7
_INSIDE, _MET = 1e-11, 1e-13  # of a row's terms: how far inside an inequality, or from an equality
_BROKEN = 1e-11  # of the inequality's terms
_SIMPLE, _SIMPLE_DISTANCE = 1000, 1e-9


class Sampler:
    """The inequality is measured beside its terms, so that a fault near zero or far out counts."""

    def __init__(self, family: Family, random: np.random.Generator) -> None:
        self.family, self._random, count = family, random, family.count
        domain = family.domain
        self.variables, self.scale = derive_bounds(domain).variables, Scales.of(domain).scale
        self._lower, self._upper = self.variables.lower[:count], self.variables.upper[:count]
        self._boxed = np.isfinite(self._upper - self._lower)
        width = self._upper - self._lower
        self._size = np.where(self._boxed & (width > 0), width, self.scale[:count])
        ends = np.nan_to_num(np.abs([self._lower, self._upper]), posinf=0).max(axis=0)
        self._reach = _REACH * self._size + ends
        position, rows, equal = np.arange(len(domain.variables)), [], []
        for _, relation, (head, *tail) in family.where:
            rows.append(head)
            equal.append(relation == Relation.ZERO)
            if tail:
                rows.append(product([head, head]))
                equal.append(False)
                for part in tail:
                    rows[-1] = subtract(rows[-1], product([part, part]))
        self._equalities = [row for row, zero in zip(rows, equal, strict=True) if zero]
        self._rows, self._equal = _Stack(to_polynomials(rows, position)), np.array(equal, bool)
        self._parts = _Stack(to_polynomials(list(family.parts.values()), position))
        self._lifts = [_Stack(domain.lifts.values[[k]]) for k in range(len(domain.lifts))]
        self._cloud = self._inside(self._scattered())
        self._ends = self._cloud[:0]

    def spread(self, count: int) -> list[Sample]:
        """Up to so many points from all over the set."""
        return self._samples(self._cloud[:count])

    def worst(self, unknowns: np.ndarray) -> list[Sample]:
        """The lowest point in each of some random cells, where the inequality is broken."""
        if not len(self._cloud):
            return []
        weights = np.append(unknowns, 1.0)[list(self.family.parts)]
        pool = np.vstack([self._ends, self._cloud])
        values, places = self._ratio(pool, weights), np.arcsinh(pool / self._size)
        anchors = places[self._random.integers(len(pool), size=_CELLS)]
        cell = ((places[:, None] - anchors) ** 2).sum(axis=2).argmin(axis=1)
        order = np.argsort(values, kind="stable")
        best = order[np.unique(cell[order], return_index=True)[1]]
        x, values, each = pool[best], values[best], np.arange(len(best))
        steps = np.full(len(x), 0.05)
        for _ in range(_STEPS):
            noise = self._random.standard_normal((len(x), _TRIALS, x.shape[1] + 2))
            lengths = (steps[:, None] * 2 ** noise[..., 0])[..., None]
            sizes = np.where(self._boxed, self._size, 0) + np.abs(x).max(axis=1, keepdims=True)
            growth = np.exp(lengths * noise[..., 1:2] * 2 * (np.arange(_TRIALS) % 2)[:, None])
            trials = (x[:, None] + lengths * noise[..., 2:] * sizes[:, None]) * growth
            moved, good = self._projected(trials.reshape(-1, x.shape[1]))
            found = np.where(good, self._ratio(moved, weights), np.inf).reshape(len(x), -1)
            chosen = found.argmin(axis=1)
            better = found[each, chosen] < values
            x[better] = moved.reshape(trials.shape)[each, chosen][better]
            steps = np.where(better, np.minimum(lengths[each, chosen, 0], 1), steps / 3)
            values = np.minimum(values, found[each, chosen])
        self._ends = np.vstack([x, self._ends[: 3 * _CELLS]])
        return self._samples(x[values < -_BROKEN])

    def _scattered(self) -> np.ndarray:
        shape = _CLOUD, self.family.count
        inside = self._lower + self._size * self._random.uniform(-0.05, 1.05, shape)
        steps = self._random.standard_normal(shape) * 10 ** self._random.normal(0, 0.8, (_CLOUD, 1))
        steps *= self._size
        free = np.where(np.isfinite(self._upper), self._upper - abs(steps), steps)
        free = np.where(np.isfinite(self._lower), self._lower + abs(steps), free)
        return np.where(self._boxed, inside, free)

    def _inside(self, points: np.ndarray) -> np.ndarray:
        for _ in range(3):
            points, good = self._projected(points)
        return points[good]

    def _completed(self, points: np.ndarray) -> np.ndarray:
        for lift, stack in zip(self.family.lifts, self._lifts, strict=True):
            points = np.hstack([points, stack(points)[0] ** (-1 if lift.inverted else 1)])
        return points

    def _ratio(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        values = self._parts(self._completed(points))[0]
        ratio = values @ weights / (np.abs(values) @ (np.abs(weights) + 1) + 1e-300)
        return np.where(np.isfinite(ratio), ratio, np.inf)

    def _projected(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Newton's steps onto the row that each point breaks most; and which points are inside."""
        reach = self._reach
        x = np.clip(points, np.maximum(self._lower, -reach), np.minimum(self._upper, reach))
        good, left = np.ones(len(x), bool), np.arange(len(x))
        for _ in range(_NEWTON_STEPS if len(self._equal) else 0):
            values, sizes = self._rows(self._completed(x[left]))
            missed = np.where(self._equal, np.abs(values) - _MET * sizes, -values) / (
                sizes + 1e-300
            )
            good[left] = missed.max(axis=1) <= 0
            bad = np.flatnonzero(~good[left])
            if not len(left := left[bad]):
                break
            row, count = np.nan_to_num(missed[bad]).argmax(axis=1), x.shape[1]
            steps = _DIFFERENCE * (np.abs(x[left]) + 1e-3 * self._size)
            moved = (x[left, None] + steps[:, None] * np.eye(count)).reshape(-1, count)
            beside = self._rows(self._completed(moved))[0].reshape(len(left), count, -1)
            slopes = (beside[np.arange(len(left)), :, row] - values[bad, row, None]) / steps
            need = _INSIDE * sizes[bad, row] * ~self._equal[row] - values[bad, row]
            x[left] += slopes * (need / (slopes**2).sum(axis=1))[:, None]
        return x, good & np.isfinite(self._completed(x)).all(axis=1)

    def _samples(self, points: np.ndarray) -> list[Sample]:
        """In the set exactly; or nearly, where its equalities have no rational point at hand."""
        found = []
        for point in points.tolist():
            tried = []
            with suppress(ZeroDivisionError):
                for sample in self._candidates(point):
                    tried.append(sample)
                    if self.family.holds(sample):
                        found.append(sample)
                        break
                else:
                    found += tried[-1:] if self._equalities and not self._is_met(tried[-1]) else []
        return found

    def _is_met(self, sample: Sample) -> bool:
        return not any(self.family.value(row, sample) for row in self._equalities)

    def _candidates(self, point: list[float]) -> Iterator[Sample]:
        plain = tuple(Fraction(f"{x:.13g}") if abs(x) > 1e-30 else Fraction(0) for x in point)
        simple = (x.limit_denominator(_SIMPLE) for x in plain)
        pairs = zip(plain, simple, strict=True)
        yield tuple(near if abs(near - x) <= _SIMPLE_DISTANCE * abs(x) else x for x, near in pairs)
        yield plain
        for inside in self._cloud[: 0 if self._equalities else _CELLS]:  # from just past an edge
            yield tuple(Fraction(f"{x:.14g}") for x in point + _INSIDE * (inside - point))
        if self._equalities:
            for row in self._equalities:
                plain = self._onto(row, plain)
            yield plain

    def _onto(self, row: Terms, sample: Sample) -> Sample:
        """Solve for a variable in which the row is linear, or take a quadric's secant."""
        value = self.family.value(row, sample)
        if not value:
            return sample
        options = []
        for j in range(len(sample)):
            before, x, after = sample[:j], sample[j], sample[j + 1 :]
            if slope := self.family.value(row, (*before, x + 1, *after)) - value:
                options.append((*before, x - value / slope, *after))
        if anchor := self._anchor:
            pairs = list(zip(anchor, sample, strict=True))
            opposite = self.family.value(row, tuple(2 * a - x for a, x in pairs))
            if value + opposite:
                share = (opposite - value) / (opposite + value)
                options.append(tuple(a + share * (x - a) for a, x in pairs))
        return next((each for each in options if not self.family.value(row, each)), sample)

    @cached_property
    def _anchor(self) -> Sample | None:
        """A point of whole numbers or halves that meets the equalities."""
        points = np.unique(np.vstack([np.round(k * self._cloud) / k for k in (1, 2)]), axis=0)
        for point in points.tolist():
            with suppress(ZeroDivisionError):
                if self._is_met(sample := tuple(map(Fraction, point))):
                    return sample
        return None


class _Stack:
    """Polynomials at many points at once."""

    def __init__(self, stack: Polynomials) -> None:
        self._words, terms = stack.monomials >> 2, np.arange(len(stack.row))
        shape = stack.count, len(terms)
        self._sums = (
            sparse.csr_array((stack.coefficients.real, (stack.row, terms)), shape).toarray().T
        )

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the sums of their terms' sizes: each of shape (points, polynomials)."""
        terms = np.hstack([np.ones((len(points), 1)), points])[:, self._words].prod(axis=2)
        return terms @ self._sums, np.abs(terms) @ np.abs(self._sums)
