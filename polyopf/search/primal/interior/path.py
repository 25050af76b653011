"""Follow the central path of a program: Ipopt's monotone method, without its restoration phase."""

import numpy as np

from polyopf.deadline import Deadline
from polyopf.search.primal.interior.filtering import Filter, Merit
from polyopf.search.primal.interior.kkt import Kkt
from polyopf.search.primal.interior.newton import Iterate, Newton
from polyopf.search.primal.interior.program import Program

# Ipopt's tolerances on large programs: of the scaled errors, and of the rows as they are given.
_TOLERANCE = 1e-8
_VIOLATION = 1e-8
# Where rounding keeps the errors above that, so many iterates in a row within these will do.
_ACCEPTABLE_ITERATIONS = 5
_ACCEPTABLE_TOLERANCE = 1e-6
_ACCEPTABLE_VIOLATION = 1e-7
# A dual residual of this share of its terms' sizes counts as one of `_TOLERANCE`.
_DUAL_ROUNDING = 1e-12
_LEAST_MU = _TOLERANCE / 11
_CENTRED = 100.0  # mu falls once the errors are under this multiple of it
# The bounds' weights in the barrier differ by this share. With equal ones, twin generators keep
# equal outputs, even at a saddle point: 150 iterations were too few on case13659pegase.
_JITTER = 0.03
_LEAST_FIRST_MULTIPLIER = 0.1  # without curvature from the rows, the first step is far too long
_MAX_MULTIPLIER = 1e12  # they grow without end on an infeasible program
_MAX_HALVINGS = 12
_MAX_FORCED_STEPS = 5
# The method has jammed after so many steps in a row that are shorter than this.
_JAMMED_STEPS = 15
_SHORT_STEP = 0.02
_MAX_PRODUCT_RATIO = 1e10  # between a bound's distance times its multiplier, and mu


class Path:
    """The iterates from the program's start, moved `push` inside its bounds, and a first `mu`."""

    def __init__(self, program: Program, kkt: Kkt, mu: float, push: float) -> None:
        self._program = program
        self._kkt = kkt
        self._mu = mu
        bounds = program.bounds
        width = program.width
        rows = program.inequalities
        point = bounds.inside(program.start, push)
        point[width:] += program.evaluate(point)[1][rows]
        point = bounds.inside(point, push, mirror=True)
        self._cost, self._residual = program.evaluate(point)
        distances = bounds.distances(point)
        of_rows = np.zeros(len(self._residual))
        of_bounds = np.maximum(mu / distances, _LEAST_FIRST_MULTIPLIER)
        of_rows[rows] = -bounds.summed(bounds.sign * of_bounds)[width:]
        self.at = Iterate(point, distances, of_rows, of_bounds)
        self.iterations = 0
        self._weights = 1 + _JITTER * np.random.default_rng(0).uniform(-1, 1, len(distances))
        self._filter = Filter(np.abs(self._residual).sum())
        self._forced = 0

    def follow(self, iterations: int, deadline: Deadline) -> bool:
        """Iterate, and say whether that converged. It stops early where it jams."""
        shift = 0.0
        acceptable = 0
        short = 0
        while True:
            newton = Newton(self._program, self._kkt, self.at)
            infeasibility = self._infeasibility(newton)
            error = max(infeasibility, self._off_centre(0))
            violation = np.abs(self._residual / self._program.scale[1:]).max(initial=0)
            is_close = error <= _ACCEPTABLE_TOLERANCE and violation <= _ACCEPTABLE_VIOLATION
            acceptable = acceptable + 1 if is_close else 0
            if error <= _TOLERANCE and violation <= _VIOLATION:
                return True
            if acceptable == _ACCEPTABLE_ITERATIONS:
                return True
            if short == _JAMMED_STEPS or self._forced > _MAX_FORCED_STEPS:
                return False
            if not (
                np.isfinite(error) and np.abs(self.at.of_rows).max(initial=0) < _MAX_MULTIPLIER
            ):
                return False
            if self.iterations == iterations or deadline.expired:
                return False
            mu = self._mu
            while mu > _LEAST_MU and max(infeasibility, self._off_centre(mu)) <= _CENTRED * mu:
                self._mu = mu = max(min(mu / 5, mu**1.5), _LEAST_MU)
                self._filter.clear()
            shift = newton.factor(shift) or shift
            short = short + 1 if self._step(newton) < _SHORT_STEP else 0
            self.iterations += 1

    def _infeasibility(self, newton: Newton) -> float:
        """The larger of the primal residual and of the dual one, relative to large multipliers."""
        at = self.at
        sizes = np.abs(at.of_rows)
        terms = np.append(abs(newton.jacobian).T @ sizes, sizes[self._program.inequalities])
        unit = _unit(np.append(sizes, at.of_bounds)) + terms * (_DUAL_ROUNDING / _TOLERANCE)
        return np.abs(np.append(newton.dual_residual / unit, self._residual)).max()

    def _off_centre(self, mu: float) -> float:
        at = self.at
        errors = np.abs(at.distances * at.of_bounds - mu * self._weights)
        return errors.max(initial=0) / _unit(at.of_bounds)

    def _step(self, newton: Newton) -> float:
        """Move as far as the filter allows, with one second-order correction; return the length.

        If it allows nothing, it is emptied and the longest step is taken.
        """
        at = self.at
        mu = self._mu * self._weights
        share = max(0.99, 1 - self._mu)
        residual = self._residual
        old = Merit(np.abs(residual).sum(), self._cost - mu @ np.log(at.distances))
        step, targets = newton.centred(residual, mu, share)
        slope = newton.gradient @ step.unknowns - mu @ (step.distances / at.distances)
        longest = newton.lengths(step, share)[0]

        def moved(direction: Iterate, length: float) -> Merit:
            primal = (x + length * change for x, change in zip(at[:3], direction, strict=False))
            dual = at.of_bounds + newton.lengths(direction, share)[1] * direction.of_bounds
            unknowns, distances, of_rows = primal
            centre = mu / distances
            dual = np.clip(dual, centre / _MAX_PRODUCT_RATIO, centre * _MAX_PRODUCT_RATIO)
            self.at = Iterate(unknowns, distances, of_rows, dual)
            self._cost, self._residual = self._program.evaluate(unknowns)
            return Merit(np.abs(self._residual).sum(), self._cost - mu @ np.log(distances))

        for halvings in range(_MAX_HALVINGS):
            length = longest / 2**halvings
            new = moved(step, length)
            if self._filter.accepts(old, new, slope, length):
                return length
            if not halvings and new.violation >= old.violation:
                corrected = newton.direction(length * residual + self._residual, targets)
                reach = newton.lengths(corrected, share)[0]
                if self._filter.accepts(old, moved(corrected, reach), slope, length):
                    return reach
        self._forced += 1
        self._filter.clear()
        moved(step, longest)
        return longest


def _unit(multipliers: np.ndarray) -> float:
    """What errors are divided by, as in Ipopt: 1, or a hundredth of the mean multiplier."""
    return max(multipliers.sum() / max(len(multipliers), 1) / 100, 1)
