"""Find the points of a family's set at which some unknowns break its inequality most."""

from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from functools import cached_property

import numpy as np

from polyopf.model import Polynomials, Relation, letters
from polyopf.model.exact import Terms
from polyopf.presolve.bounds import derive_bounds
from polyopf.readers.quantified import Family, Sample
from polyopf.readers.terms import add, product, subtract, to_polynomials
from polyopf.search.scales import Scales

_CLOUD_POINTS = 600  # scattered over the set at the start
_CELLS = 12  # regions of the cloud, in each of which the worst point is sought
_TRIALS = 16  # for each cell, in a step of the evolution strategy
_STEPS = 45  # of the evolution strategy
_REACH = 1e6  # times a variable's scale: how far points go past its finite ends
_NEWTON_STEPS = 6  # to bring a point back into the set
_DIFFERENCE_STEP = 1e-7  # relative, for the slopes of those steps
_INSIDE_MARGIN = 1e-11  # of its terms: how far inside an inequality a point is put
_EQUALITY_TOLERANCE = 1e-13  # of its terms: how far from an equality a point may stay
_LEAST_VIOLATION = 1e-11  # of its terms: by less, the inequality does not count as broken
_SIMPLE_DENOMINATOR = 1000  # a sample is first tried as a fraction with at most this one
_SIMPLE_DISTANCE = 1e-9  # if that is so near, relatively


class Sampler:
    """Draws samples from a family's set, in floating point, and makes them exact.

    The inequality is measured beside its terms, so that a fault near zero or far out counts.
    """

    def __init__(self, family: Family, random: np.random.Generator) -> None:
        self.family = family
        self._random = random
        domain = family.domain
        self.variables = derive_bounds(domain).variables
        self.scale = Scales.of(domain).scale
        self._lower = self.variables.lower[: family.count]
        self._upper = self.variables.upper[: family.count]
        width = self._upper - self._lower
        self._boxed = np.isfinite(width)
        self._size = np.where(self._boxed & (width > 0), width, self.scale[: family.count])
        ends = np.nan_to_num(np.abs([self._lower, self._upper]), posinf=0).max(axis=0)
        self._reach = _REACH * self._size + ends
        position = np.arange(len(domain.variables))
        rows = []
        equal = []
        for _, relation, (head, *tail) in family.where:
            rows.append(head)
            equal.append(relation == Relation.ZERO)
            if tail:
                rows.append(subtract(product([head, head]), add(product([p, p]) for p in tail)))
                equal.append(False)
        self._equalities = [row for row, zero in zip(rows, equal, strict=True) if zero]
        self._rows = _Evaluator(to_polynomials(rows, position))
        self._equal = np.array(equal, bool)
        self._parts = _Evaluator(to_polynomials(list(family.parts.values()), position))
        self._lifts = [_Evaluator(domain.lifts.arguments[[k]]) for k in range(len(domain.lifts))]
        self._cloud = self._inside(self._scattered())
        self._recent = self._cloud[:0]  # where earlier calls of `worst` ended

    def spread(self, count: int) -> list[Sample]:
        """Up to so many points from all over the set."""
        return self._samples(self._cloud[:count])

    def worst(self, unknowns: np.ndarray) -> list[Sample]:
        """The lowest point in each of some random cells, where the inequality is broken."""
        if not len(self._cloud):
            return []
        weights = np.append(unknowns, 1.0)[list(self.family.parts)]
        pool = np.vstack([self._recent, self._cloud])
        values = self._ratio(pool, weights)
        places = np.arcsinh(pool / self._size)
        anchors = places[self._random.integers(len(pool), size=_CELLS)]
        cell = ((places[:, None] - anchors) ** 2).sum(axis=2).argmin(axis=1)
        order = np.argsort(values, kind="stable")
        best = order[np.unique(cell[order], return_index=True)[1]]
        x = pool[best]
        values = values[best]
        each = np.arange(len(best))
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
        self._recent = np.vstack([x, self._recent[: 3 * _CELLS]])
        return self._samples(x[values < -_LEAST_VIOLATION])

    def _scattered(self) -> np.ndarray:
        """Random points within about the variables' bounds, at many scales where there are none."""
        shape = _CLOUD_POINTS, self.family.count
        inside = self._lower + self._size * self._random.uniform(-0.05, 1.05, shape)
        steps = self._random.standard_normal(shape) * 10 ** self._random.normal(
            0, 0.8, (_CLOUD_POINTS, 1)
        )
        steps *= self._size
        free = np.where(np.isfinite(self._upper), self._upper - abs(steps), steps)
        free = np.where(np.isfinite(self._lower), self._lower + abs(steps), free)
        return np.where(self._boxed, inside, free)

    def _inside(self, points: np.ndarray) -> np.ndarray:
        """Those of the points that can be moved into the set, after that move."""
        for _ in range(3):
            points, good = self._projected(points)
        return points[good]

    def _completed(self, points: np.ndarray) -> np.ndarray:
        """The points, with a further column for each lifted variable."""
        for lift, stack in zip(self.family.lifts, self._lifts, strict=True):
            points = np.hstack([points, stack(points)[0] ** int(lift.exponent)])
        return points

    def _ratio(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The inequality's value at each point, over the size of its terms."""
        values = self._parts(self._completed(points))[0]
        ratio = values @ weights / (np.abs(values) @ (np.abs(weights) + 1) + 1e-300)
        return np.where(np.isfinite(ratio), ratio, np.inf)

    def _projected(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Newton's steps onto the row that each point breaks most; and which points are inside."""
        reach = self._reach
        x = np.clip(points, np.maximum(self._lower, -reach), np.minimum(self._upper, reach))
        good = np.ones(len(x), bool)
        left = np.arange(len(x))
        count = x.shape[1]
        for _ in range(_NEWTON_STEPS if len(self._equal) else 0):
            values, sizes = self._rows(self._completed(x[left]))
            missed = np.where(self._equal, np.abs(values) - _EQUALITY_TOLERANCE * sizes, -values)
            missed /= sizes + 1e-300
            good[left] = missed.max(axis=1) <= 0
            bad = np.flatnonzero(~good[left])
            if not len(left := left[bad]):
                break
            row = np.nan_to_num(missed[bad]).argmax(axis=1)
            steps = _DIFFERENCE_STEP * (np.abs(x[left]) + 1e-3 * self._size)
            moved = (x[left, None] + steps[:, None] * np.eye(count)).reshape(-1, count)
            beside = self._rows(self._completed(moved))[0].reshape(len(left), count, -1)
            slopes = (beside[np.arange(len(left)), :, row] - values[bad, row, None]) / steps
            need = _INSIDE_MARGIN * sizes[bad, row] * ~self._equal[row] - values[bad, row]
            x[left] += slopes * (need / (slopes**2).sum(axis=1))[:, None]
        return x, good & np.isfinite(self._completed(x)).all(axis=1)

    def _samples(self, points: np.ndarray) -> list[Sample]:
        """Fractions near the points: in the set, or nearly so if none meet its equalities."""
        found = []
        for point in points.tolist():
            tried = []
            with suppress(ZeroDivisionError):
                for sample in self._candidates(point):
                    tried.append(sample)
                    if self.family.contains(sample):
                        found.append(sample)
                        break
                else:
                    found += tried[-1:] if self._equalities and not self._is_met(tried[-1]) else []
        return found

    def _is_met(self, sample: Sample) -> bool:
        return not any(self.family.value(row, sample) for row in self._equalities)

    def _candidates(self, point: list[float]) -> Iterator[Sample]:
        """Fractions near a point, the simplest first."""
        plain = tuple(Fraction(f"{x:.13g}") if abs(x) > 1e-30 else Fraction(0) for x in point)
        simple = (x.limit_denominator(_SIMPLE_DENOMINATOR) for x in plain)
        pairs = zip(plain, simple, strict=True)
        yield tuple(near if abs(near - x) <= _SIMPLE_DISTANCE * abs(x) else x for x, near in pairs)
        yield plain
        for inside in self._cloud[: 0 if self._equalities else _CELLS]:  # from just past an edge
            yield tuple(Fraction(f"{x:.14g}") for x in point + _INSIDE_MARGIN * (inside - point))
        if self._equalities:
            for row in self._equalities:
                plain = self._onto(row, plain)
            yield plain

    def _onto(self, row: Terms, sample: Sample) -> Sample:
        """A sample moved onto `row = 0`, or as it is if that fails.

        The row is solved for a variable in which it is linear, or a quadric is cut by a secant.
        """
        value = self.family.value(row, sample)
        if not value:
            return sample
        options = []
        for j in range(len(sample)):
            moved = (*sample[:j], sample[j] + 1, *sample[j + 1 :])
            if slope := self.family.value(row, moved) - value:
                options.append((*sample[:j], sample[j] - value / slope, *sample[j + 1 :]))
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


class _Evaluator:
    """Polynomials at many points at once."""

    def __init__(self, stack: Polynomials) -> None:
        self._words = letters.number(stack.monomials)
        self._sums = np.zeros((len(stack.row), stack.count))
        self._sums[np.arange(len(stack.row)), stack.row] = stack.coefficients.real

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the sums of their terms' sizes: each of shape (points, polynomials)."""
        terms = np.hstack([np.ones((len(points), 1)), points])[:, self._words].prod(axis=2)
        return terms @ self._sums, np.abs(terms) @ np.abs(self._sums)
