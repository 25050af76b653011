"""The distinct points that share the least cost found."""

from operator import itemgetter

import numpy as np

from polyopf.model import Problem
from polyopf.model.reformulation import phase_anchors
from polyopf.model.tolerances import FEASIBILITY
from polyopf.search.scales import Scales

# Costs tie within this share. Local solves are good to a hundredth of it.
_TIE = 1e-7
# Or within this many roundings of the terms, which is all that a local solve can tell apart.
_ROUNDINGS = 8
# Points this close, relative to their size or scale, are one.
_SAME_POINT = 1e-8
# Where the cost is level at these parts of the way between two points, they are one minimizer.
_BETWEEN = 0.5, 0.19, 0.83
# A new point is compared in that way with this many of its nearest, so that adding stays cheap.
_NEIGHBOURS = 3
# One minimizer that spans this share of a variable's size is not isolated.
_MIN_SPAN = 0.02


class Minimizers:
    """Feasible points that tie for the least cost, one for each connected set that can be told."""

    def __init__(self, problem: Problem, scales: Scales) -> None:
        self._scales = scales
        self._scale = scales.scale
        self._whole = problem.is_integer
        self._whole[len(self._whole) - len(problem.lifts) :] = False  # either side of a kink
        self._anchor = phase_anchors(problem)
        self.turning = bool((self._anchor >= 0).any())
        """Whether a common phase is free. Points are turned until their first entry is positive."""
        self._points: list[np.ndarray] = []
        self._values: list[float] = []
        self.connected = False
        """Whether two distant points were found to be one minimizer, as on a line of them."""
        self.latest: int | None = None
        """Which minimizer the last point was, if it tied for the best."""

    def __len__(self) -> int:
        return len(self._points)

    @property
    def points(self) -> np.ndarray:
        """The cheapest first: shape (points, variables)."""
        return np.array(self._points).reshape(-1, len(self._scale))[np.argsort(self._values)]

    def nearby(self, point: np.ndarray, share: float) -> int | None:
        """Which minimizer is within a share of each variable's size of a point, if one is."""
        near = self._distances(point) <= share
        return int(near.argmax()) if near.any() else None

    def _distances(self, point: np.ndarray) -> np.ndarray:
        sizes = np.maximum(np.abs(point), self._scale)
        offsets = np.abs(np.reshape(self._points, (-1, len(point))) - point)
        return np.where(self._whole & (offsets > 0), np.inf, offsets / sizes).max(axis=1)

    def add(self, point: np.ndarray, value: float) -> None:
        """Consider a feasible point."""
        self.latest = self._placed(point, value)

    def _placed(self, point: np.ndarray, value: float) -> int | None:
        if self.turning:
            point = point * np.exp(-1j * np.angle(point[self._anchor]) * (self._anchor >= 0))
        best, at = min(
            [(value, point), *zip(self._values, self._points, strict=True)], key=itemgetter(0)
        )
        level = (
            best
            + _TIE * max(abs(best), self._scales.unit)
            + _ROUNDINGS * self._scales.noise(at, True)
        )
        if value > level:
            return None
        kept = [i for i, other in enumerate(self._values) if other <= level]
        self._points = [self._points[i] for i in kept]
        self._values = [self._values[i] for i in kept]
        twin = self._twin(point, level)
        if twin is None:
            self._points.append(point)
            self._values.append(value)
            return len(self._points) - 1
        if value < self._values[twin]:
            self._points[twin] = point
            self._values[twin] = value
        return twin

    def _twin(self, point: np.ndarray, level: float) -> int | None:
        if not self._points:
            return None
        distances = self._distances(point)
        for i in np.argsort(distances)[:_NEIGHBOURS].tolist():
            if distances[i] <= _SAME_POINT:
                return i
            between = (
                self._scales.judge(point + part * (self._points[i] - point)) for part in _BETWEEN
            )
            if all(value <= level and violation <= FEASIBILITY for value, violation in between):
                self.connected |= bool(distances[i] > _MIN_SPAN)
                return i
        return None
