"""Local solves of small real problems: SLSQP, and then Newton's method on what binds."""

import warnings

import numpy as np
from scipy.optimize import Bounds, minimize

from polyopf.model import Polynomials, Problem, Relation, letters
from polyopf.model import monomials as mono
from polyopf.search.task import LocalSolution

# SciPy's own default for SLSQP.
_MAX_ITERATIONS = 100
# At a singular minimizer, Newton's method gains only a constant factor in each step.
_MAX_NEWTON_STEPS = 60
# SLSQP stops at a step that changes the cost by this share.
_TOLERANCE = 1e-9
# A row or a bound binds within this share of its largest coefficient, or of its variable's size.
_BINDING = 1e-7
# Scaled variables or multipliers above this show that a solve has diverged.
_DIVERGED = 1e8
# Gauss-Newton steps repair a violation under this...
_MAX_REPAIRED = 1e-3
# ...until it is under this, which is rounding.
_MIN_REPAIRED = 1e-15


class Sqp:
    """For equalities and inequalities on variables of about unit size."""

    def __init__(self, problem: Problem) -> None:
        constraints = problem.constraints
        count = len(problem.variables)
        rows = constraints.polynomials
        equal = constraints.relation == Relation.ZERO
        degrees = mono.degrees(rows.monomials)
        values = rows.coefficients.real
        simple = rows.total(degrees) == 1
        variable = rows.largest(mono.variables_of(rows.monomials.max(axis=1, initial=0)) + 1) - 1
        slope, constant = (rows.total(values * (degrees == k)) for k in (1, 0))
        self.lower = np.full(count, -np.inf)
        self.upper = np.full(count, np.inf)
        for ends, tightest, sign in ((self.lower, np.maximum, 1), (self.upper, np.minimum, -1)):
            own = simple & (equal | (sign * slope > 0))
            tightest.at(ends, variable[own], -constant[own] / slope[own])
        stack = Polynomials.concatenate([problem.objective, rows[~simple]])
        sizes = stack.largest(np.abs(stack.coefficients) * (mono.degrees(stack.monomials) > 0))
        self._values = stack * (1 / np.where(sizes > 0, sizes, 1))
        self._unit = 1 / max(sizes[0], 1.0)
        self._equal = np.append(False, equal[~simple])
        self._slopes = derivatives(self._values, count)
        self._curvatures = derivatives(self._slopes, count)
        self._count = count
        self._support = stack.support(count).toarray()

    def __call__(
        self, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, polish: bool = True
    ) -> LocalSolution:
        """Within the problem's bounds and these. Only a polished solve can have `converged`."""
        lower = np.maximum(lower, self.lower)
        upper = np.minimum(upper, self.upper)
        x = np.clip(start, lower, upper)
        free = np.flatnonzero(lower < upper)
        if not len(free) or (lower > upper).any():
            return LocalSolution(x, None, not len(free))
        moving = np.append(False, self._support[1:] @ (lower < upper) > 0)
        known: dict[bool, tuple] = {}

        def at(u: np.ndarray, slopes: bool) -> np.ndarray:
            if known.get(slopes, (None,))[0] != u.tobytes():
                x[free] = u
                found = self._jacobian(x)[:, free] if slopes else _evaluated(self._values, x)
                known[slopes] = u.tobytes(), found
            return known[slopes][1]

        # SLSQP's first step is the slope, and its tolerance is absolute.
        size = 1 / max(np.abs(at(x[free], True)[0]).max(), self._unit)
        tolerance = _TOLERANCE * size * np.clip(abs(at(x[free], False)[0]) / 1e3, self._unit, 1)
        constraints = [
            {
                "type": kind,
                "fun": lambda u, r=r: at(u, False)[r],
                "jac": lambda u, r=r: at(u, True)[r],
            }
            for kind, r in (("eq", moving & self._equal), ("ineq", moving & ~self._equal))
            if r.any()
        ]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of steps that it clips to the bounds
            end = minimize(
                lambda u: size * at(u, False)[0],
                x[free],
                jac=lambda u: size * at(u, True)[0],
                method="SLSQP",
                bounds=Bounds(lower[free], upper[free]),
                constraints=constraints,
                options={"maxiter": _MAX_ITERATIONS, "ftol": tolerance},
            )
        x[free] = np.clip(end.x, lower[free], upper[free])
        steps = 0
        if polish and np.abs(x).max() < _DIVERGED:
            polished, steps = self._newton(x, lower, upper)
            if polished is not None:
                return LocalSolution(polished, None, True, end.nit + 3 * steps)
        return LocalSolution(self._restored(x, lower, upper), None, False, end.nit + 3 * steps)

    def _restored(self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Gauss-Newton steps to what a point nearly meets, so that it gains nothing by missing."""
        last = _MAX_REPAIRED
        best = x
        for _ in range(_MAX_NEWTON_STEPS):
            values = _evaluated(self._values, x)
            missed = np.where(self._equal, np.abs(values), -values)[1:].max(initial=0)
            if not missed < last:
                break
            best = x
            last = missed
            if missed < _MIN_REPAIRED:
                break
            held = np.flatnonzero((self._equal | (values < missed))[1:]) + 1
            slopes = self._jacobian(x)[held] * ((x > lower) & (x < upper))
            x = np.clip(x - np.linalg.lstsq(slopes, values[held])[0], lower, upper)
        return best

    def _newton(self, start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple:
        """A point nearby that meets the optimality conditions and costs no more; and the steps."""
        tolerance = _BINDING * np.maximum(np.abs(start), 1)
        x = np.where(
            start - lower < tolerance, lower, np.where(upper - start < tolerance, upper, start)
        )
        free = np.flatnonzero((x > lower) & (x < upper))
        first = _evaluated(self._values, start)
        held = np.flatnonzero((self._equal | (first < _BINDING))[1:]) + 1
        weights = np.zeros(len(first))
        count = self._count
        last = np.inf
        row, place = np.divmod(self._curvatures.row, count**2)
        for steps in range(1, _MAX_NEWTON_STEPS + 1):  # noqa: B007
            values = _evaluated(self._values, x)
            slopes = self._jacobian(x)[:, free]
            if not len(free) or not np.isfinite(slopes.sum() + values.sum()):
                break
            weights[0] = 1
            weights[held] = np.linalg.lstsq(slopes[held].T, -slopes[0])[0]
            terms = _terms(self._curvatures, x) * weights[row]
            hessian = np.bincount(place, terms, count**2).reshape(count, count)[np.ix_(free, free)]
            system = np.zeros((len(free) + len(held),) * 2)
            system[: len(free), : len(free)] = hessian
            system[len(free) :, : len(free)] = slopes[held]
            system[: len(free), len(free) :] = slopes[held].T
            step = np.linalg.lstsq(system, -np.append(weights @ slopes, values[held]), 1e-13)[0]
            length = np.abs(step[: len(free)] / np.maximum(np.abs(x[free]), 1)).max()
            if length >= last or length < 1e-15:
                break
            x[free] = x[free] + step[: len(free)]
            last = length
        x = np.clip(x, lower, upper)
        values = _evaluated(self._values, x)
        sizes = abs(self._values)(np.abs(x))
        missed = (np.where(self._equal, np.abs(values), -values) - 1e-12 * (sizes + 1e-3))[1:]
        rise = values[0] - first[0] - 1e-7 * sizes[0] - 2 * np.abs(weights * first)[1:].sum()
        slope = np.abs(weights @ self._jacobian(x)[:, free]).max(initial=0)
        good = (missed <= 0).all() and rise <= 0 and slope <= 1e-8 * (1 + sizes[0])
        return x if good and np.abs(weights).max() < _DIVERGED else None, steps

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        return _evaluated(self._slopes, x).reshape(-1, self._count)


def derivatives(stack: Polynomials, count: int) -> Polynomials:
    """Polynomial `i * count + j` is that of polynomial i by variable j. Terms are not sorted."""
    term, column = np.nonzero(stack.monomials)
    rest = stack.monomials[term]
    row = stack.row[term] * count + mono.variables_of(rest[np.arange(len(term)), column])
    rest[np.arange(len(term)), column] = 0
    return Polynomials(stack.count * count, row, np.sort(rest)[:, 1:], stack.coefficients[term])


def _terms(stack: Polynomials, x: np.ndarray) -> np.ndarray:
    """The value of each term at a real point."""
    factors = np.concatenate(([1.0], x))[letters.number(stack.monomials)]
    return stack.coefficients.real * factors.prod(axis=1)


def _evaluated(stack: Polynomials, x: np.ndarray) -> np.ndarray:
    return np.bincount(stack.row, _terms(stack, x), stack.count).astype(float, copy=False)
