"""Follow the central path to its end, as far as double precision goes, or as far as is needed."""

from dataclasses import dataclass

import numpy as np

from polyopf.backends.protocol import stopped
from polyopf.backends.schur.embedding import Embedding, Iterate, Measures
from polyopf.conic import ConicStatus, Hints
from polyopf.deadline import Deadline, Expired

_ITERATIONS = 200
# Near the end rounding takes over: stop after this many iterations that gain nothing.
_PATIENCE, _NEAR_THE_END = 3, 1e-3
_USABLE = 0.1  # an iterate with a larger error is no answer
# Where the moments have no interior, multipliers grow until steps lose their accuracy. If that
# leaves a larger error than this, go back to where the residuals were this much larger, and solve
# the program that is widened to hold that iterate: it has an interior.
_GOOD_ENOUGH, _RETREAT, _RETREATS = 3e-5, 10.0, 2

_ENDS = ConicStatus.SOLVED, ConicStatus.INFEASIBLE, ConicStatus.UNBOUNDED


@dataclass(frozen=True, eq=False)
class End:
    status: ConicStatus
    y: np.ndarray
    z: np.ndarray
    steps: int


def follow(embedding: Embedding, deadline: Deadline, hints: Hints) -> End:
    """Short of a solution or a ray, the multipliers are those that promise the best bound."""
    path = _Path(embedding, deadline, hints)
    try:
        status, point, error = path.run(embedding.start())
        if status == ConicStatus.INACCURATE and error > _GOOD_ENOUGH:
            path.retreat()
    except Expired:
        status = stopped(deadline)
    except _Answered:
        status = ConicStatus.INACCURATE
    if status in _ENDS:
        size = point.tau if status == ConicStatus.SOLVED else 1.0
        return End(status, point.y / size, point.z / size, path.steps)
    return End(status, path.best.y / path.best.tau, path.best.z / path.best.tau, path.steps)


class _Answered(Exception):
    """The caller's hints say that it needs no more."""


class _Path:
    best: Iterate

    def __init__(self, embedding: Embedding, deadline: Deadline, hints: Hints) -> None:
        self._embedding, self._deadline, self._hints = embedding, deadline, hints
        self.steps, self._promise = 0, -np.inf
        self._trail: list[tuple[float, Iterate]] = []  # the latest iterates, with their residuals

    def run(self, point: Iterate) -> tuple[ConicStatus, Iterate, float]:
        """Step from a point. Returns how that ended, the last point, and the least error."""
        embedding, idle, length = self._embedding, 0, 0.0
        records, least, lowest = np.full(3, np.inf), np.inf, np.inf
        for _ in range(_ITERATIONS):
            measures = embedding.measure(point)
            errors, residual = measures.errors, measures.residual
            for status, error in zip(_ENDS, errors, strict=True):
                if error <= embedding.tolerance:
                    self._keep(point, measures)
                    return status, point, error
            self._keep(point, measures)
            self._heed(measures)
            if residual < lowest:
                self._mark(point, residual)
            gained = errors < 0.9 * records
            ending = records.min() <= _NEAR_THE_END or residual > lowest
            idle = 0 if gained.any() or not ending else idle + 1
            records, lowest = np.where(gained, errors, records), min(lowest, residual)
            least = min(least, errors[0])
            if idle > _PATIENCE:
                break
            try:
                step = embedding.step(point, measures, self._deadline)
            except np.linalg.LinAlgError:
                break
            # After a short step, stay farther from the boundary.
            share = 0.9 + 0.09 * length
            length = share / max(step.excess, share)
            point, self.steps = point.moved(step.change, length), self.steps + 1
        for status, error in zip(_ENDS[1:], errors[1:], strict=True):
            if error < min(least, _NEAR_THE_END):
                return status, point, error
        return ConicStatus.INACCURATE if least <= _USABLE else ConicStatus.FAILED, point, least

    def retreat(self) -> None:
        trail = self._trail
        level = min((size for size, _ in trail), default=np.inf)
        for _ in range(_RETREATS):
            level *= _RETREAT
            earlier = [point for size, point in trail if size >= level]
            if not earlier:
                return
            self._embedding.widen(earlier[-1])
            if self.run(earlier[-1])[2] <= _GOOD_ENOUGH:
                return

    def _keep(self, point: Iterate, measures: Measures) -> None:
        if measures.promise > self._promise or not self.steps:
            self.best, self._promise = point, measures.promise

    def _heed(self, measures: Measures) -> None:
        if measures.promise >= self._hints.enough or measures.ceiling < self._hints.futile:
            raise _Answered

    def _mark(self, point: Iterate, residual: float) -> None:
        most = _RETREAT ** (_RETREATS + 1) * residual
        self._trail = [kept for kept in self._trail if kept[0] <= most] + [(residual, point)]
