"""Follow the central path to its end, as far as double precision goes, or as far as is needed."""

from dataclasses import dataclass

import numpy as np

from polyopf.backends.protocol import stopped
from polyopf.backends.schur.embedding import Embedding, Iterate, Measures
from polyopf.backends.schur.stepping import step
from polyopf.conic import ConicStatus, Hints
from polyopf.deadline import Deadline, Expired

_ITERATIONS = 150
# Near the end rounding takes over: stop after this many iterations that gain nothing.
_PATIENCE, _NEAR_THE_END = 3, 1e-3
_CLOSE = 50.0  # within this many tolerances, stop at the first: they are the slowest of all
_USABLE = 0.1  # an iterate with a larger error is no answer
_RAY_TOLERANCE, _NEARLY_A_RAY = 1e-8, 1e-6  # however few digits a solution needs
# Moments that grow to this many times the first slack are not bounded, and then the multipliers
# have no interior.
_UNBOUNDED = 1e2

# An iterate whose gap is this share of the sum of the costs hardly depends on them yet.
_EARLY = 0.1

_ENDS = ConicStatus.SOLVED, ConicStatus.INFEASIBLE, ConicStatus.UNBOUNDED


@dataclass(frozen=True, eq=False)
class End:
    status: ConicStatus
    y: np.ndarray
    z: np.ndarray
    steps: int
    early: Iterate | None


def follow(embedding: Embedding, deadline: Deadline, hints: Hints, warm: Iterate | None) -> End:
    """Short of a solution or a ray, the answer is the iterate that promises the best bound.

    Where the plain method fails, the homogeneous one starts afresh.
    """
    path = _Path(embedding, deadline, hints)
    try:
        status = path.run(warm) if warm else ConicStatus.FAILED
        if status == ConicStatus.FAILED:
            status = path.run(embedding.start())
        if status in (ConicStatus.FAILED, ConicStatus.UNBOUNDED):
            status = path.run(embedding.homogeneous_start())
    except Expired:
        status = stopped(deadline)
    point = path.last if status in _ENDS else path.best
    size = 1.0 if status in _ENDS[1:] else point.tau
    y = embedding.workspace.given_point(point.y)
    return End(status, y / size, point.z / size, path.steps, path.early)


class _Path:
    last: Iterate
    best: Iterate
    early: Iterate | None = None

    def __init__(self, embedding: Embedding, deadline: Deadline, hints: Hints) -> None:
        self._embedding, self._deadline, self._hints = embedding, deadline, hints
        self.steps, self._promise, self._costs = 0, -np.inf, np.abs(embedding.c).sum()

    def run(self, point: Iterate) -> ConicStatus:
        embedding, idle, length = self._embedding, 0, 0.0
        tolerances = np.minimum(embedding.tolerance, [1, _RAY_TOLERANCE, _RAY_TOLERANCE])
        largest = np.inf if point.kappa else _UNBOUNDED * embedding.reach
        records, least, lowest = np.full(3, np.inf), np.inf, np.inf
        for _ in range(_ITERATIONS):
            measures = embedding.measure(point)
            errors = measures.errors
            self._keep(point, measures)
            if (errors <= tolerances).any():
                return _ENDS[np.argmax(errors <= tolerances)]
            if np.abs(point.y).max() > largest:
                return ConicStatus.FAILED
            if measures.promise >= self._hints.enough or measures.ceiling < self._hints.futile:
                return ConicStatus.INACCURATE
            gained = errors < 0.9 * records
            spoilt = measures.residual > max(lowest, 0 if point.kappa else measures.gap)
            ending = spoilt or least <= _NEAR_THE_END or errors[1:].min() <= _NEARLY_A_RAY
            idle = idle + 1 if ending and not gained.any() else 0
            records, lowest = np.where(gained, errors, records), min(lowest, measures.residual)
            least = min(least, errors[0])
            if idle > (0 if least <= _CLOSE * embedding.tolerance else _PATIENCE):
                break
            try:
                point, length = step(embedding, point, measures, length, self._deadline)
            except np.linalg.LinAlgError:
                break
            self.steps += 1
        if (rays := errors[1:] < min(least, _NEAR_THE_END if point.kappa else _NEARLY_A_RAY)).any():
            return _ENDS[1 + np.argmax(rays)]
        return ConicStatus.INACCURATE if least <= _USABLE else ConicStatus.FAILED

    def _keep(self, point: Iterate, measures: Measures) -> None:
        self.last = point
        if not point.kappa and measures.gap >= _EARLY * self._costs:
            self.early = point
        if measures.promise > self._promise or not self.steps:
            self.best, self._promise = point, measures.promise
