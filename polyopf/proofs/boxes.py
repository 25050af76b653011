"""A tree of boxes that changes only by steps which it has checked, with rounding allowed for.

Whatever multipliers and splits it is given, its bound holds. `lemmas.boxes` writes it out exactly.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction
from math import ceil, floor, fsum
from typing import NamedTuple

import numpy as np

from polyopf.certify import checker
from polyopf.model import Problem
from polyopf.model.certificate import Enclosure
from polyopf.model.exact import has_error
from polyopf.presolve.bounds import derive_bounds
from polyopf.presolve.enclosure import enclose
from polyopf.presolve.rlt.inequalities import HUGE, TINY, outward
from polyopf.presolve.rlt.linearization import Frame, Linearization

_EPS = float(np.finfo(float).eps)
_WORTHWHILE = 0.03  # the least share of a range that a step must cut off
_NEGLIGIBLE = 1e-30  # of a multiplier, so that no product underflows
_ROUNDS = 12
_NEAR_ZERO = 1e-4
_WIDENING = 1e-6  # of an enclosure, so that exact arithmetic is sure to confirm it


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The cost, if `costed`, less `weights` times `rows`, less `v' M v` for the `squares`.

    Each of those is a block's number with some vectors `v`, as rows.
    """

    costed: bool
    rows: np.ndarray
    weights: np.ndarray
    squares: tuple[tuple[int, np.ndarray], ...] = ()


class Combination(NamedTuple):
    """What `multipliers` leave is at least `least + slopes @ t`, for `t` at some `variables`."""

    centre: np.ndarray
    scale: np.ndarray
    multipliers: Multipliers
    least: float
    variables: np.ndarray
    slopes: np.ndarray


class Enclosed(NamedTuple):
    """The `problem` has a box for its variables' bounds."""

    problem: Problem
    enclosure: Enclosure


Reason = tuple[int, float] | int | Combination | Enclosed
"""The first is a row with a sign, and the second the row that defines a denominator."""


class Cut(NamedTuple):
    """A new end of a range. One without a `reason` rounds a discrete variable's."""

    variable: int
    upper: bool
    end: float
    reason: Reason | None


class Remainder:
    """The coefficients that multipliers leave, each between `low` and `high`."""

    @np.errstate(all="ignore")
    def __init__(self, rows: Linearization, frame: Frame, given: Multipliers) -> None:
        weights = np.where(rows.equal[given.rows], given.weights, np.maximum(given.weights, 0))
        kept = frame.usable[given.rows] & (np.abs(weights) > _NEGLIGIBLE)
        squares = tuple((k, v * (np.abs(v) > _NEGLIGIBLE**0.5)) for k, v in given.squares)
        self.multipliers = Multipliers(given.costed, given.rows[kept], weights[kept], squares)
        chosen = [[0], given.rows[kept], *(rows.blocks[k].rows.ravel() for k, _ in squares)]
        own = np.append(-float(given.costed), weights[kept])
        factors = np.concatenate([own, *((v.T @ v).ravel() for _, v in squares)])
        moduli = np.concatenate([abs(own), *((abs(v).T @ abs(v)).ravel() for _, v in squares)])
        owner, entry = rows.entries(np.concatenate(chosen))
        column, count = rows.column[entry], len(frame.low)
        values = np.bincount(column, -factors[owner] * frame.values[entry], count)
        roundings = np.bincount(column, minlength=count) + rows.roundings
        roundings += max((len(v) for _, v in squares), default=0)
        error = _EPS * roundings * np.bincount(column, moduli[owner] * frame.sizes[entry], count)
        self.low, self.high = values - error, values + error
        terms = np.where(self.low < 0, self.low * frame.high, self.low * (frame.low == 1))
        terms[(frame.low < 0) & (self.high > 0)] = -np.inf
        self.terms = terms
        total = fsum(terms.tolist()) if np.isfinite(values + terms).all() else -np.inf
        self.least = total - 4 * _EPS * abs(total) - TINY**4


class Box:
    """The points in `lower` to `upper` that cost no more than the cutoffs which the steps assume.

    `bound` is what the box's own `certificate` proves, and `proven` what it proves with its
    descendants. The root has the least `cutoff`, and what the whole tree proves is no more.
    """

    def __init__(self, rows: Linearization, parent: Box | None = None) -> None:
        self.rows, self.parent, self.cutoff = rows, parent, np.inf
        self.root: Box = parent.root if parent else self
        self.depth: int = parent.depth + 1 if parent else 0
        self.lower: np.ndarray = (parent or rows.given).lower.copy()
        self.upper: np.ndarray = (parent or rows.given).upper.copy()
        self.bound = self.proven = -np.inf
        self.certificate: Combination | None = None
        self.cuts: list[Cut] = []
        self._frame: Frame | None = None
        self.division: tuple[int, float | None, Box, Box] | None = None
        for j in np.flatnonzero(rows.given.discrete).tolist() if parent is None else ():
            self._round(j, False)
            self._round(j, True)
        if (self.lower > self.upper).any():
            self._raise(np.inf)

    @property
    def empty(self) -> bool:
        return self.bound == np.inf

    def propagate(self, cutoff: float) -> int:
        """Tighten the ranges by interval arithmetic; return the number of rounds."""
        for rounds in range(1, _ROUNDS + 1):
            low, high, variable, row, sign = self.rows.given.propagate(
                self.lower, self.upper, cutoff
            )
            found, known = np.array([-low, high]), len(self.cuts)
            gains = self._worthwhile()[:, variable] - found
            sides, entries = np.nonzero(gains > 0)
            order = np.argsort(found[sides, entries], kind="stable")
            for up, k in zip(sides[order].tolist(), entries[order].tolist(), strict=True):
                end, reason = (high if up else low)[k], (int(row[k]), float(sign[k]))
                self._cut(int(variable[k]), bool(up), float(end), reason, cutoff)
            self._settle_signs()
            if len(self.cuts) == known or self.empty:
                return rounds
        return _ROUNDS

    def _settle_signs(self) -> None:
        """Where only rounding may have taken a denominator past zero, do without rounding."""
        for j, row, terms in self.rows.given.denominators:
            for sign, beyond in ((1, -self.lower[j]), (-1, self.upper[j])):
                if 0 < beyond < _NEAR_ZERO and not any(map(has_error, terms)):
                    rest = {m: -sign * c for m, c in terms.items() if m != (4 * j + 4,)}
                    ranges = {x: self._interval(x // 4 - 1) for m in rest for x in m}
                    if checker.Coordinates(ranges, {}).least(rest) >= 0:
                        self._cut(j, sign < 0, 0.0, row, np.inf)

    def _interval(self, j: int) -> checker.Interval:
        ends = float(self.lower[j]), float(self.upper[j])
        low, high = (x if np.isinf(x) else int(Fraction(x) * checker.UNIT) for x in ends)
        return low, high

    def enclose(self, enclosure: Enclosure) -> None:
        """Take the ranges that envelopes, ellipsoids and polytopes give within the box."""
        problem = self.rows.given.problem
        inside = replace(problem.variables, lower=self.lower.copy(), upper=self.upper.copy())
        reason = Enclosed(replace(problem, variables=inside), enclosure)
        variables = derive_bounds(enclose(*reason)).variables
        ends = np.array([-variables.lower, variables.upper])
        ends += _WIDENING * (np.abs(ends) + np.nan_to_num(abs(ends.sum(axis=0)), posinf=1) + 1e-6)
        cutoff = float(enclosure.cutoff.min(initial=np.inf))
        for up, j in np.argwhere(ends < self._worthwhile()).tolist():
            self._cut(j, bool(up), float(ends[up, j] * (1 if up else -1)), reason, cutoff)

    def reframe(self) -> Frame:
        """The rows on the box as it is now. Multipliers are about the latest frame."""
        self._frame = self.rows.frame(self.lower, self.upper)
        return self._frame

    def release(self) -> None:
        """Free the frame's memory."""
        self._frame = None

    def deduce(self, multipliers: Multipliers, cutoff: float) -> Remainder:
        """Take the bound that multipliers prove, and the ranges."""
        frame = self._frame or self.reframe()
        rest = Remainder(self.rows, frame, multipliers)
        given, least, none = rest.multipliers, rest.least, np.zeros(0, int)
        bound = least if given.costed else np.inf if least > 0 else -np.inf
        if bound > self.bound:
            self.certificate = Combination(frame.centre, frame.scale, given, least, none, none)
            self._raise(bound)
        room = (cutoff if given.costed else 0.0) - least
        if not 0 < room < np.inf or self.division:
            return rest
        own = slice(1, len(self.lower) + 1)
        slopes = np.where((frame.low[own] == 0) & (rest.low[own] != 0), rest.low[own], np.nan)
        room += 16 * _EPS * (abs(least) + room + np.abs(rest.terms[own]).sum())
        step = frame.scale * (room / slopes + (slopes < 0))
        up = slopes * frame.scale > 0
        ends = np.where(up, 1, -1) * (frame.centre + step)
        ends += 8 * _EPS * (np.abs(frame.centre) + np.abs(step) + np.abs(frame.scale))
        chosen = np.flatnonzero(ends < np.where(up, *self._worthwhile()[::-1]))
        if len(chosen):
            rest_least = least - fsum(rest.terms[own][chosen].tolist())
            rest_least -= 4 * _EPS * (abs(least) + abs(rest_least))
            reason = Combination(
                frame.centre, frame.scale, given, rest_least, chosen, slopes[chosen]
            )
            for j in chosen.tolist():
                self._cut(j, bool(up[j]), float(ends[j] if up[j] else -ends[j]), reason, cutoff)
        return rest

    def split(self, variable: int, value: float) -> tuple[Box, Box]:
        """Two children, on either side of the value."""
        children = Box(self.rows, self), Box(self.rows, self)
        value = outward(min(value, HUGE), True)
        self.division = variable, value, *children
        for child, upper in zip(children, (True, False), strict=True):
            child._move(variable, upper, value)
            child._round(variable, upper)
        return children

    def has_concave(self, variable: int) -> bool:
        """Whether the cost is least at one end of a variable's range, whatever the others are."""
        boxed = np.isfinite(self.upper - self.lower).all()
        wide = self.lower[variable] < self.upper[variable]
        return bool(self.rows.given.concave[variable] and boxed and wide)

    def split_at_ends(self, variable: int) -> tuple[Box, Box]:
        """Two children, with a concave variable at either end. The division has no value."""
        assert self.has_concave(variable)
        below, above = Box(self.rows, self), Box(self.rows, self)
        below.upper[variable], above.lower[variable] = self.lower[variable], self.upper[variable]
        self.division = variable, None, below, above
        return below, above

    @np.errstate(all="ignore")
    def _worthwhile(self) -> np.ndarray:
        """What the negated lower and the upper ends must get under, for a step to be kept."""
        ends = np.array([-self.lower, self.upper])
        width = np.where(np.isfinite(self.upper - self.lower), ends[0] + ends[1], abs(ends) + 1)
        margin = np.maximum(_WORTHWHILE * width, 1e-9 * (np.abs(ends) + 1e-2))
        margin = np.where(self.rows.given.discrete, np.minimum(margin, 1e-6), margin)
        return np.where(np.isfinite(ends), ends - margin, HUGE)

    def _cut(self, j: int, upper: bool, end: float, reason: Reason, cutoff: float) -> None:
        end = outward(end, upper)
        if not self.empty and (end < self.upper[j] if upper else end > self.lower[j]):
            self.cuts.append(Cut(j, upper, end, reason))
            self.root.cutoff = min(self.root.cutoff, cutoff)
            self._move(j, upper, end)
            self._round(j, upper)

    def _round(self, j: int, upper: bool) -> None:
        """Move an end inwards to a value that a discrete variable can take."""
        given, end = self.rows.given, float((self.upper if upper else self.lower)[j])
        if self.empty or not given.discrete[j]:
            return
        if j in given.pairs:
            low, high = given.pairs[j][:2]
            rounded = (high if end >= high else low) if upper else (low if end <= low else high)
        else:
            rounded = (floor if upper else ceil)(end) if np.isfinite(end) else end
        if rounded < end if upper else rounded > end:
            self.cuts.append(Cut(j, upper, float(rounded), None))
            self._move(j, upper, rounded)

    def _move(self, j: int, upper: bool, end: float) -> None:
        self.upper[j] = min(self.upper[j], end) if upper else self.upper[j]
        self.lower[j] = self.lower[j] if upper else max(self.lower[j], end)
        if self.lower[j] > self.upper[j]:
            self.certificate = None
            self._raise(np.inf)

    def _raise(self, bound: float) -> None:
        self.bound = bound
        box: Box | None = self
        while box is not None:
            sides = box.division[2:] if box.division else ()
            proven = max(box.bound, min((side.proven for side in sides), default=-np.inf))
            if proven <= box.proven:
                return
            box.proven, box = proven, box.parent
