"""The ranges of the real variables at a node of the tree, and the rules that narrow them.

Each rule allows for rounding, so whatever multipliers or cutoffs it is given, the ranges hold. A
box keeps the reason for each new end, which `lemmas.boxes` writes out exactly.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction
from math import ceil, floor
from typing import NamedTuple

import numpy as np

from polyopf.certify import checker
from polyopf.model import Problem, letters
from polyopf.model.certificate import Enclosure
from polyopf.model.exact import has_error
from polyopf.model.intervals import EPSILON
from polyopf.presolve.bounds import derive_bounds
from polyopf.presolve.enclosure import enclose
from polyopf.presolve.rlt.inequalities import HUGE, TINY, Inequalities, outward
from polyopf.presolve.rlt.linearization import Frame, Linearization
from polyopf.proofs.remainder import least_sum, least_terms

# A new end must cut this share off a range. Each costs a lemma, and less changes no relaxation.
_MIN_REDUCTION = 0.03
# Smaller multipliers are dropped, so that no product underflows.
_MIN_MULTIPLIER = 1e-30
# Propagation can shrink a range by a constant factor for ever.
_MAX_ROUNDS = 12
# A denominator's range that passes zero by less than this may owe that to rounding alone.
_NEAR_ZERO = 1e-4
# An enclosure is widened by this share, so that exact arithmetic is sure to confirm it.
_WIDENING = 1e-6


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Multipliers of a `Linearization`: `weights` for its `rows`, and `squares` for its blocks.

    Each of `squares` is a block's number and an array whose rows `v` give terms `v' M v`. All is
    subtracted from the cost if `costed`, and otherwise from zero, to show a contradiction.
    """

    costed: bool
    rows: np.ndarray
    weights: np.ndarray
    squares: tuple[tuple[int, np.ndarray], ...] = ()


class Combination(NamedTuple):
    """Multipliers of the `rows` in the coordinates `t`, where `x = centre + scale * t`."""

    rows: Linearization
    centre: np.ndarray
    scale: np.ndarray
    multipliers: Multipliers


class ReducedCosts(NamedTuple):
    """A combination that leaves these `slopes` in `t` for some `variables`."""

    combination: Combination
    variables: np.ndarray
    slopes: np.ndarray


class Enclosed(NamedTuple):
    """An enclosure of a `problem` whose variables have a box's ranges."""

    problem: Problem
    enclosure: Enclosure


class Propagated(NamedTuple):
    """Beyond the new end, `sign` times a row of the `Inequalities` is negative."""

    row: int
    sign: float


class Denominator(NamedTuple):
    """The row of the `Inequalities` that defines a denominator gives it its sign."""

    row: int


class Probed(NamedTuple):
    """The new end holds in both `halves` of the box, which was split at `variable` and `value`."""

    variable: int
    value: float
    halves: tuple[Box, Box]


Reason = Propagated | Denominator | ReducedCosts | Enclosed | Probed


class Cut(NamedTuple):
    """A new end of a range. One without a `reason` rounds a discrete variable's."""

    variable: int
    upper: bool
    end: float
    reason: Reason | None


class LinearRemainder:
    """What multipliers leave of the cost: for each column, a coefficient from `low` to `high`.

    `terms` has the least value of each column's term, and `least` their sum. `bound` is what the
    `combination` proves for the frame's box; infinite if it shows that there is no point.
    """

    @np.errstate(all="ignore")
    def __init__(self, frame: Frame, given: Multipliers) -> None:
        rows = frame.rows
        weights = np.where(rows.equal[given.rows], given.weights, np.maximum(given.weights, 0))
        kept = frame.usable[given.rows] & (np.abs(weights) > _MIN_MULTIPLIER)
        squares = tuple((k, v * (np.abs(v) > _MIN_MULTIPLIER**0.5)) for k, v in given.squares)
        cleaned = Multipliers(given.costed, given.rows[kept], weights[kept], squares)
        self.combination = Combination(rows, frame.centre, frame.scale, cleaned)

        chosen = [
            np.zeros(1, int),
            cleaned.rows,
            *(rows.blocks[k].rows.ravel() for k, _ in squares),
        ]
        own = np.append(-float(given.costed), cleaned.weights)
        factors = np.concatenate([own, *((v.T @ v).ravel() for _, v in squares)])
        moduli = np.concatenate([abs(own), *((abs(v).T @ abs(v)).ravel() for _, v in squares)])
        owner, entry = rows.entries(np.concatenate(chosen))
        column = rows.column[entry]
        count = len(frame.low)
        values = np.bincount(column, -factors[owner] * frame.values[entry], count)
        sizes = np.bincount(column, moduli[owner] * frame.sizes[entry], count)
        roundings = np.bincount(column, minlength=count) + rows.roundings
        roundings += max((len(v) for _, v in squares), default=0)
        self.low = values - EPSILON * roundings * sizes
        self.high = values + EPSILON * roundings * sizes

        self.terms = least_terms((self.low, self.high), (frame.low, frame.high))
        self.least = least_sum(self.terms) - TINY**4 if np.isfinite(values).all() else -np.inf
        self.bound = self.least if given.costed else np.inf if self.least > 0 else -np.inf


class Box:
    """The points from `lower` to `upper` that cost at most `cutoff`.

    `cuts` lists the ends that the box has gained since it was made by a split or a `copy`. A box
    is `at_ends` if a concave variable was put at an end of its range: it then stands for points
    that it does not hold.
    """

    def __init__(self, given: Inequalities, lower: np.ndarray, upper: np.ndarray) -> None:
        self.given = given
        self.lower = lower.copy()
        self.upper = upper.copy()
        self.cutoff = np.inf
        self.cuts: list[Cut] = []
        self.empty = False
        self.at_ends = False
        self.frame: Frame | None = None

    @staticmethod
    def whole(given: Inequalities) -> Box:
        """The box of the bounds that the problem states."""
        box = Box(given, given.lower, given.upper)
        box.empty = bool((box.lower > box.upper).any())
        for variable in np.flatnonzero(given.discrete).tolist():
            box._round(variable, upper=False)
            box._round(variable, upper=True)
        return box

    def copy(self) -> Box:
        """The same ranges, with no cuts and no frame."""
        box = Box(self.given, self.lower, self.upper)
        box.empty = self.empty
        box.at_ends = self.at_ends
        return box

    def take(self, cuts: list[Cut]) -> None:
        """Adopt the cuts that a copy of this box has made."""
        self.cuts += cuts
        for cut in cuts:
            self._move(cut.variable, cut.upper, cut.end)

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.upper - self.lower).all())

    def reframe(self, rows: Linearization) -> Frame:
        """Evaluate the rows on the ranges as they are now. Multipliers are about this frame."""
        assert rows.given is self.given
        self.frame = rows.frame(self.lower, self.upper)
        return self.frame

    def propagate(self, cutoff: float) -> int:
        """Narrow the ranges by interval arithmetic; return the number of rounds."""
        for rounds in range(1, _MAX_ROUNDS + 1):
            known = len(self.cuts)
            low, high, variable, row, sign = self.given.propagate(self.lower, self.upper, cutoff)
            found = np.array([-low, high])
            sides, entries = np.nonzero(found < self._thresholds()[:, variable])
            order = np.argsort(found[sides, entries], kind="stable")
            for upper, k in zip(sides[order].tolist(), entries[order].tolist(), strict=True):
                end = float(high[k] if upper else low[k])
                reason = Propagated(int(row[k]), float(sign[k]))
                self._cut(int(variable[k]), bool(upper), end, reason, cutoff)
            self._settle_signs()
            if len(self.cuts) == known or self.empty:
                return rounds
        return _MAX_ROUNDS

    def probe(self, variable: int, cutoff: float) -> int:
        """Take the ranges that hold on both sides of a variable's middle; return the rounds."""
        value = outward((self.lower[variable] + self.upper[variable]) / 2, upper=True)
        halves = self.halves(variable, value)
        rounds = sum(half.propagate(cutoff) for half in halves)
        kept = [half for half in halves if not half.empty] or halves[:1]
        ends = np.max([[-half.lower, half.upper] for half in kept], axis=0)
        reason = Probed(variable, value, halves)
        for upper, j in np.argwhere(ends < self._thresholds()).tolist():
            self._cut(j, bool(upper), float(ends[upper, j] * (1 if upper else -1)), reason, cutoff)
        return rounds

    def _settle_signs(self) -> None:
        """Where only rounding may have taken a denominator past zero, do without rounding."""
        for variable, row, terms in self.given.denominators:
            own = (letters.of_variable(variable),)
            for sign, beyond in ((1, -self.lower[variable]), (-1, self.upper[variable])):
                if 0 < beyond < _NEAR_ZERO and not any(map(has_error, terms)):
                    rest = {m: -sign * c for m, c in terms.items() if m != own}
                    ranges = {x: self._exact_range(letters.variable(x)) for m in rest for x in m}
                    if checker.Coordinates(ranges, {}).least(rest) >= 0:
                        self._cut(variable, sign < 0, 0.0, Denominator(row), np.inf)

    def _exact_range(self, variable: int) -> checker.Interval:
        ends = float(self.lower[variable]), float(self.upper[variable])
        low, high = (x if np.isinf(x) else int(Fraction(x) * checker.UNIT) for x in ends)
        return low, high

    def enclose(self, enclosure: Enclosure) -> None:
        """Take the ranges that envelopes, ellipsoids and polytopes give within the box."""
        problem = self.given.problem
        inside = replace(problem.variables, lower=self.lower.copy(), upper=self.upper.copy())
        reason = Enclosed(replace(problem, variables=inside), enclosure)
        variables = derive_bounds(enclose(*reason)).variables
        ends = np.array([-variables.lower, variables.upper])
        ends += _WIDENING * (np.abs(ends) + np.nan_to_num(abs(ends.sum(axis=0)), posinf=1) + 1e-6)
        cutoff = float(enclosure.cutoff.min(initial=np.inf))
        for upper, variable in np.argwhere(ends < self._thresholds()).tolist():
            end = float(ends[upper, variable] * (1 if upper else -1))
            self._cut(variable, bool(upper), end, reason, cutoff)

    @np.errstate(all="ignore")
    def fix_by_reduced_costs(self, frame: Frame, rest: LinearRemainder, cutoff: float) -> None:
        """Keep each variable from moving so far that its reduced cost uses up the gap."""
        gap = (cutoff if rest.combination.multipliers.costed else 0.0) - rest.least
        if not 0 < gap < np.inf:
            return
        own = slice(1, len(self.lower) + 1)
        slopes = np.where((frame.low[own] == 0) & (rest.low[own] != 0), rest.low[own], np.nan)
        gap += 16 * EPSILON * (abs(rest.least) + gap + np.abs(rest.terms[own]).sum())
        step = frame.scale * (gap / slopes + (slopes < 0))
        upper = slopes * frame.scale > 0
        ends = np.where(upper, 1, -1) * (frame.centre + step)
        ends += 8 * EPSILON * (np.abs(frame.centre) + np.abs(step) + np.abs(frame.scale))
        chosen = np.flatnonzero(ends < np.where(upper, *self._thresholds()[::-1]))
        reason = ReducedCosts(rest.combination, chosen, slopes[chosen])
        for j in chosen.tolist():
            self._cut(j, bool(upper[j]), float(ends[j] if upper[j] else -ends[j]), reason, cutoff)

    def is_concave_in(self, variable: int) -> bool:
        """Whether the cost is least at one end of a variable's range, whatever the others are."""
        wide = self.lower[variable] < self.upper[variable]
        return bool(self.given.concave[variable] and wide and self.is_bounded)

    def halves(self, variable: int, value: float | None) -> tuple[Box, Box]:
        """The boxes below and above a value; for None, at the two ends of a concave variable."""
        below = self.copy()
        above = self.copy()
        if value is None:
            assert self.is_concave_in(variable)
            below.upper[variable] = self.lower[variable]
            above.lower[variable] = self.upper[variable]
            below.at_ends = above.at_ends = True
            return below, above
        for box, upper in ((below, True), (above, False)):
            box._move(variable, upper, value)
            box._round(variable, upper)
        return below, above

    @np.errstate(all="ignore")
    def _thresholds(self) -> np.ndarray:
        """What the negated lower and the upper ends must get under, for a cut to be kept."""
        ends = np.array([-self.lower, self.upper])
        width = np.where(np.isfinite(self.upper - self.lower), ends[0] + ends[1], abs(ends) + 1)
        margin = np.maximum(_MIN_REDUCTION * width, 1e-9 * (np.abs(ends) + 1e-2))
        margin = np.where(self.given.discrete, np.minimum(margin, 1e-6), margin)
        return np.where(np.isfinite(ends), ends - margin, HUGE)

    def _cut(self, variable: int, upper: bool, end: float, reason: Reason, cutoff: float) -> None:
        end = outward(end, upper)
        if not self.empty and (end < self.upper[variable] if upper else end > self.lower[variable]):
            self.cuts.append(Cut(variable, upper, end, reason))
            self.cutoff = min(self.cutoff, cutoff)
            self._move(variable, upper, end)
            self._round(variable, upper)

    def _round(self, variable: int, upper: bool) -> None:
        """Move an end inwards to a value that a discrete variable can take."""
        if self.empty or not self.given.discrete[variable]:
            return
        end = float((self.upper if upper else self.lower)[variable])
        if variable in self.given.pairs:
            low, high = self.given.pairs[variable][:2]
            rounded = (high if end >= high else low) if upper else (low if end <= low else high)
        else:
            rounded = (floor if upper else ceil)(end) if np.isfinite(end) else end
        if rounded < end if upper else rounded > end:
            self.cuts.append(Cut(variable, upper, float(rounded), None))
            self._move(variable, upper, rounded)

    def _move(self, variable: int, upper: bool, end: float) -> None:
        if upper:
            self.upper[variable] = min(self.upper[variable], end)
        else:
            self.lower[variable] = max(self.lower[variable], end)
        self.empty = self.empty or bool(self.lower[variable] > self.upper[variable])
