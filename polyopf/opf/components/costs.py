"""The cost of outputs, by rows of a cost table: polynomial or piecewise linear."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from math import inf
from typing import Any

import numpy as np

from polyopf.certify.checker import Line, folded, scaled, total
from polyopf.model.exact import Terms
from polyopf.model.exact_polynomials import decimal
from polyopf.opf.components.numbers import decimals
from polyopf.opf.components.records import Stack
from polyopf.opf.components.state import Elements, State
from polyopf.opf.network.columns import Cost, CostModel
from polyopf.proofs.statement import Condition


@dataclass(frozen=True, eq=False)
class Outputs:
    """A `quantity` of some elements, per unit. Index it like an array.

    `limits`, of shape (2, outputs), has the least and the largest MW while they run. `running` is
    1, or a binary for those that `may_stop`.
    """

    elements: Elements
    quantity: str
    power: Stack
    limits: np.ndarray
    running: Stack
    may_stop: np.ndarray

    def __getitem__(self, mask: np.ndarray) -> Outputs:
        parts = self.power[mask], self.limits[:, mask], self.running[mask], self.may_stop[mask]
        return Outputs(self.elements[mask], self.quantity, *parts)


def add_costs(state: State, outputs: Outputs, table: np.ndarray, sign: int = 1) -> None:
    """Add the cost of each output to the state's. A row of the table prices `sign` times its MW."""
    is_curve = table[:, Cost.MODEL] == CostModel.PW_LINEAR
    _add_polynomials(state, outputs[~is_curve], table[~is_curve], sign)
    if is_curve.any():
        base = decimal(state.grid.base_mva)
        ranges = decimals(outputs.limits[:, is_curve].T) / base
        pairs = zip(table[is_curve], ranges, strict=True)
        curves = [_Curve.of(row, sign * base, *ends) for row, ends in pairs]
        _add_curves(state, outputs[is_curve], curves)


def _add_polynomials(state: State, outputs: Outputs, table: np.ndarray, sign: int) -> None:
    """A convex square stays a square, so that a relaxation of order 1 can hold it."""
    given = table[:, Cost.COST :]
    degree = table[:, [Cost.NCOST]].astype(int) - 1 - np.arange(given.shape[1])
    row, column = np.nonzero((degree >= 0) & (given != 0))
    by_degree = np.zeros((degree[row, column].max(initial=2) + 1, len(table)))
    by_degree[degree[row, column], row] = given[row, column]
    is_free = (outputs.limits[0] < outputs.limits[1]) | outputs.may_stop
    is_square = is_free & (by_degree[2] > 0) & ~by_degree[3:].any(axis=0)
    unit = state.numbers([sign * state.grid.base_mva])[0]
    weights = state.numbers(by_degree[2]) * unit**2
    plain = is_square & ~outputs.may_stop
    state.cost_squares.append((weights[plain], outputs.power[plain]))
    if (stopping := is_square & outputs.may_stop).any():
        state.cost += (_perspectives(state, outputs[stopping]) * weights[stopping]).summed()
    by_degree[2, is_square] = 0
    costs = state.zeros(len(table))
    for power in reversed(range(1, len(by_degree))):
        costs = (costs + state.numbers(by_degree[power]) * unit**power) * outputs.power
    state.cost += (costs + outputs.running * state.numbers(by_degree[0])).summed()


def _perspectives(state: State, outputs: Outputs) -> Stack:
    """Variables for the squares of outputs that may stop: from `p^2 / running` to their secants.

    A relaxation then pays as much for a unit that half runs as for half of one that runs.
    """
    p = outputs.power
    low, high = state.per_unit(outputs.limits)
    name = f"{outputs.quantity} squared"
    most = np.maximum(low * low, high * high)
    square = state.auxiliary(outputs.elements, name, 0, most, lambda _, x: p(x).real ** 2)
    state.cone(outputs.elements, name, square, outputs.running, p)
    secant = p * (low + high) - outputs.running * (low * high)
    state.implied(outputs.elements, f"{name} secant", secant - square)
    state.condition(outputs.elements, name, "zero", square - p * p)
    return square


@dataclass(frozen=True)
class _Curve:
    """A piecewise-linear cost, exactly: through `points` per unit, and on beyond both ends.

    The output lies from `low` to `high`, which may be infinite.
    """

    points: list[tuple[Fraction, Fraction]]
    slopes: list[Fraction]
    low: Any
    high: Any

    @staticmethod
    def of(row: np.ndarray, unit: Fraction, low: Any, high: Any) -> _Curve:
        pairs = row[Cost.COST :][: 2 * int(row[Cost.NCOST])].reshape(-1, 2).tolist()
        points = sorted((decimal(power) / unit, decimal(cost)) for power, cost in pairs)
        slopes = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(points)]
        return _Curve(points, slopes, low, high)

    def __call__(self, output: Any) -> Any:
        piece = sum(output > power for power, _ in self.points[1:-1])
        return self.points[piece][1] + self.slopes[piece] * (output - self.points[piece][0])

    @property
    def corners(self) -> list[tuple[Fraction, Fraction]]:
        """The points inside the output's range, and those at its finite ends."""
        inside = [power for power, _ in self.points if self.low < power < self.high]
        return [(p, self(p)) for p in (self.low, *inside, self.high) if abs(p) < inf]

    @property
    def lines(self) -> dict[int, tuple[Fraction, Fraction]]:
        """Slope and intercept by piece, from 1, each moved to touch the curve from below.

        They are the pieces themselves, unless rounding in the file has dented the curve.
        """
        corners = self.corners
        return {
            piece: (slope, min(cost - slope * power for power, cost in corners))
            for piece, slope in enumerate(self.slopes, 1)
            if (self.low > -inf or slope >= self.slopes[0])
            and (self.high < inf or slope <= self.slopes[-1])
        }

    def pieces(self, cost: Terms, output: Terms, running: Terms) -> list[list[Line]]:
        """For each piece that the output can reach, the lines that put it and its cost on that.

        `running` is 1, or a binary that makes both zero.
        """

        def line(relation: str, *terms: tuple[Any, Terms]) -> Line:
            return Line(relation, [folded(total(scaled(p, weight) for weight, p in terms))])

        ends: list[Any] = [-inf, *(power for power, _ in self.points[1:-1]), inf]
        found = []
        for k, (left, right) in enumerate(pairwise(ends)):
            overlap = min(right, self.high) - max(left, self.low)
            if overlap > 0 or (overlap == 0 and self.low == self.high):
                slope = self.slopes[k]
                intercept = self.points[k][1] - slope * self.points[k][0]
                lines = [line("zero", (1, cost), (-slope, output), (-intercept, running))]
                for sign, end in ((1, left), (-1, right)):
                    if abs(end) < inf:
                        lines.append(line("nonnegative", (sign, output), (-sign * end, running)))
                found.append(lines)
        return found


def line_divisor(steepest: Any) -> Any:
    """By what the rows of a curve with this steepest slope are divided, to be about per unit."""
    return np.maximum(2 * steepest, 1)


def _add_curves(state: State, priced: Outputs, curves: list[_Curve]) -> None:
    """A curve of several pieces is a variable above its lines, and under a ceiling."""
    is_line = np.array([len(curve.slopes) == 1 for curve in curves])
    straight = [(curve.slopes[0], curve(0)) for curve in curves if len(curve.slopes) == 1]
    slope, intercept = state.numbers(straight).reshape(-1, 2).T
    state.cost += (priced.power[is_line] * slope + priced.running[is_line] * intercept).summed()
    curves = [curve for curve in curves if len(curve.slopes) > 1]
    elements = priced.elements[~is_line]
    outputs = priced.power[~is_line]
    running = priced.running[~is_line]
    quantity = priced.quantity

    def value(_: Any, point: np.ndarray) -> np.ndarray:
        pairs = zip(curves, outputs(point).real, strict=True)
        return np.array([curve(p) for curve, p in pairs]) * running(point).real

    cost = state.variables(elements, f"{quantity} cost", value=value)
    state.cost += cost.summed()
    for k, label in enumerate(elements.labels(f"{quantity} cost") if state.exact else ()):
        pieces = curves[k].pieces(cost.terms[k], outputs.terms[k], running.terms[k])
        state.conditions.append(Condition(label, pieces))
    steepest = state.numbers([max(map(abs, curve.slopes)) for curve in curves])
    scale = state.numbers(1) / line_divisor(steepest)
    lines = [curve.lines for curve in curves]
    for piece in sorted({piece for own in lines for piece in own}):
        chosen = np.array([piece in own for own in lines])
        slope, intercept = state.numbers([own[piece] for own in lines if piece in own]).T
        state.limit(
            elements[chosen],
            f"{quantity} cost line",
            cost[chosen] - outputs[chosen] * slope + (1 - running[chosen]) * intercept,
            lower=intercept,
            scale=scale[chosen],
            columns=None,
            piece=piece,
        )

    # The ceiling gives the variable a range. Where the output has none, |p - corner| is under
    # 1 + (p - corner)^2.
    corners = [curve.corners for curve in curves]
    highest = state.numbers([max(cost for _, cost in own) for own in corners])
    offset = outputs - state.numbers([own[0][0] for own in corners])
    is_open = np.array([curve.low == -inf or curve.high == inf for curve in curves], bool)
    rise = (offset * offset + 1) * np.where(is_open, steepest, 0)
    state.limit(
        elements,
        f"{quantity} cost ceiling",
        cost - rise + (1 - running) * highest,
        upper=highest,
        scale=scale,
        columns=None,
        redundant=True,
    )
