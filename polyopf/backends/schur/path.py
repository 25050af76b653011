"""Follow the central path to its end, as far as double precision goes, or as far as is needed."""

from dataclasses import dataclass

import numpy as np

from polyopf.backends.protocol import stopped
from polyopf.backends.schur.embedding import Embedding, Iterate, Measures
from polyopf.backends.schur.stepping import step
from polyopf.conic import ConicStatus, Hints
from polyopf.deadline import Deadline, Expired

_MAX_ITERATIONS = 150
# Under this error rounding may take over, so iterations that gain nothing are counted,
_NEAR_THE_END = 1e-3
_MAX_IDLE_ITERATIONS = 3  # and so many in a row are allowed.
_GAIN = 0.9  # an iteration gains if an error falls under this share of its record,
_COSTLY_GAIN = 0.5  # or under this share
_MANY_REFINEMENTS = 10  # if its Newton system needed more conjugate directions than this.
# Within this many tolerances no idle iteration is allowed that needed conjugate directions.
_NEARLY_SOLVED = 50.0
_MAX_USABLE_ERROR = 0.1  # an iterate with a larger error is no answer
_RAY_TOLERANCE = 1e-8  # however few digits a solution needs
_NEARLY_A_RAY = 1e-6  # is accepted as one if the method stalls there
# Moments that grow to this many times the largest constant are taken to be unbounded. Then the
# multipliers have no interior, which only the homogeneous method copes with.
_MAX_GROWTH = 1e2
# An iterate whose gap is this share of the sum of the costs hardly depends on them yet.
_EARLY_GAP = 0.1

_ENDS = ConicStatus.SOLVED, ConicStatus.INFEASIBLE, ConicStatus.UNBOUNDED


@dataclass(frozen=True, eq=False)
class End:
    """The answer, with `z` in the solver's rows, and an `early` iterate for warm starts."""

    status: ConicStatus
    y: np.ndarray
    z: np.ndarray
    steps: int
    early: Iterate | None


def follow(embedding: Embedding, deadline: Deadline, hints: Hints, warm: Iterate | None) -> End:
    """Solve the program, from the `warm` iterate if there is one.

    Where the plain method fails, the homogeneous one takes over: from the last iterate if that is
    near the end, and else afresh. Short of a solution or a ray, the answer is the iterate that
    should give the best bound.
    """
    path = _Path(embedding, deadline, hints)
    try:
        status = path.run(warm) if warm else ConicStatus.FAILED
        if status == ConicStatus.FAILED:
            status = path.run(embedding.start(hints.thin))
        if status == ConicStatus.FAILED and path.least_error <= _NEAR_THE_END:
            status = path.run(embedding.homogeneous(path.last))
        if status in (ConicStatus.FAILED, ConicStatus.UNBOUNDED):
            status = path.run(embedding.homogeneous_start())
    except Expired:
        status = stopped(deadline)
    point = path.last if status in _ENDS else path.best
    size = 1.0 if status in _ENDS[1:] else point.tau
    y = embedding.workspace.given_point(point.y)
    return End(status, y / size, point.z / size, path.steps, path.early)


class _Path:
    """The iterates of one solve, over all of its starts: the last, the best and an early one."""

    last: Iterate
    best: Iterate
    early: Iterate | None = None
    _best_measures: Measures
    _sizes: np.ndarray  # of the unknowns, at the most accurate iterate

    def __init__(self, embedding: Embedding, deadline: Deadline, hints: Hints) -> None:
        self._embedding = embedding
        self._deadline = deadline
        self._hints = hints
        self.steps = 0
        self.least_error = np.inf
        self._costs = np.abs(embedding.c).sum()

    def run(self, point: Iterate) -> ConicStatus:
        """Take steps from an iterate until there is an answer or no more progress."""
        embedding = self._embedding
        idle = 0
        length = 0.0
        tolerances = np.minimum(embedding.tolerance, [1, _RAY_TOLERANCE, _RAY_TOLERANCE])
        largest = np.inf if point.kappa else _MAX_GROWTH * embedding.largest_constant
        records = np.full(3, np.inf)
        least = np.inf
        least_residual = np.inf
        for _ in range(_MAX_ITERATIONS):
            measures = embedding.measure(point)
            errors = measures.errors
            self._keep(point, measures)
            if (errors <= tolerances).any():
                return _ENDS[np.argmax(errors <= tolerances)]
            if np.abs(point.y).max() > largest:
                return ConicStatus.FAILED
            if (
                measures.expected_bound(measures.sizes) >= self._hints.enough
                or measures.likely_upper_bound < self._hints.futile
            ):
                return ConicStatus.INACCURATE
            is_costly = embedding.newton.directions_found > _MANY_REFINEMENTS
            gained = errors < (_COSTLY_GAIN if is_costly else _GAIN) * records
            residual_grew = measures.residual > max(
                least_residual, 0 if point.kappa else measures.gap
            )
            ending = residual_grew or least <= _NEAR_THE_END or errors[1:].min() <= _NEARLY_A_RAY
            idle = idle + 1 if ending and not gained.any() else 0
            records = np.where(gained, errors, records)
            least_residual = min(least_residual, measures.residual)
            least = min(least, errors[0])
            was_refined = embedding.newton.directions_found > 0
            is_nearly_solved = least <= _NEARLY_SOLVED * embedding.tolerance
            if idle > (0 if is_nearly_solved and was_refined else _MAX_IDLE_ITERATIONS):
                break
            try:
                point, length = step(embedding, point, measures, length, self._deadline)
            except np.linalg.LinAlgError:
                break
            self.steps += 1
        if (rays := errors[1:] < min(least, _NEAR_THE_END if point.kappa else _NEARLY_A_RAY)).any():
            return _ENDS[1 + np.argmax(rays)]
        return ConicStatus.INACCURATE if least <= _MAX_USABLE_ERROR else ConicStatus.FAILED

    def _keep(self, point: Iterate, measures: Measures) -> None:
        """Note an iterate as the last, and perhaps as the early one or the best.

        Residuals are weighed at the most accurate point so far. At an iterate's own point, which
        may be far smaller than a solution, they would promise a bound above the optimum.
        """
        self.last = point
        if not point.kappa and measures.gap >= _EARLY_GAP * self._costs:
            self.early = point
        if measures.errors[0] < self.least_error or not self.steps:
            self.least_error = measures.errors[0]
            self._sizes = measures.sizes
        bound = measures.expected_bound(self._sizes)
        if not self.steps or bound > self._best_measures.expected_bound(self._sizes):
            self.best = point
            self._best_measures = measures
