"""Local solves of small real problems: SLSQP, and then Newton's method on what binds."""

import warnings

import numpy as np
from scipy.optimize import Bounds, minimize

from polyopf.model import Polynomials, Problem, Relation
from polyopf.model import monomials as mono
from polyopf.search.task import LocalSolution

_ITERATIONS, _NEWTON_STEPS = 100, 60
_TOLERANCE = 1e-9  # of the cost
_BINDING = 1e-7  # of a row's largest coefficient, or of a variable's size
_DIVERGED = 1e8
_NEARLY, _MET = 1e-3, 1e-15  # violations that are worth repairing, and that need no repair


class Sqp:
    """For equalities and inequalities on variables of about unit size."""

    def __init__(self, problem: Problem) -> None:
        constraints, count = problem.constraints, len(problem.variables)
        rows, equal = constraints.polynomials, constraints.relation == Relation.ZERO
        degrees, values = mono.degrees(rows.monomials), rows.coefficients.real
        simple = rows.total(degrees) == 1
        variable = rows.largest(mono.variables_of(rows.monomials.max(axis=1, initial=0)) + 1) - 1
        slope, constant = (rows.total(values * (degrees == k)) for k in (1, 0))
        self.lower, self.upper = np.full(count, -np.inf), np.full(count, np.inf)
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
        self._count, self._support = count, stack.support(count).toarray()

    def __call__(
        self, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, polish: bool = True
    ) -> LocalSolution:
        """Within the problem's bounds and these. Only a polished solve can have `converged`."""
        lower, upper = np.maximum(lower, self.lower), np.minimum(upper, self.upper)
        x, free = np.clip(start, lower, upper), np.flatnonzero(lower < upper)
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
                options={"maxiter": _ITERATIONS, "ftol": tolerance},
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
        last, best = _NEARLY, x
        for _ in range(_NEWTON_STEPS):
            values = _evaluated(self._values, x)
            missed = np.where(self._equal, np.abs(values), -values)[1:].max(initial=0)
            if not missed < last:
                break
            best, last = x, missed
            if missed < _MET:
                break
            held = np.flatnonzero((self._equal | (values < missed))[1:]) + 1
            slopes = self._jacobian(x)[held] * ((x > lower) & (x < upper))
            x = np.clip(x - np.linalg.lstsq(slopes, values[held])[0], lower, upper)
        return best

    def _newton(self, start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple:
        """A point nearby that meets the optimality conditions and costs no more; and the steps."""
        room = _BINDING * np.maximum(np.abs(start), 1)
        x = np.where(start - lower < room, lower, np.where(upper - start < room, upper, start))
        free, first = np.flatnonzero((x > lower) & (x < upper)), _evaluated(self._values, start)
        held = np.flatnonzero((self._equal | (first < _BINDING))[1:]) + 1
        weights, count, last = np.zeros(len(first)), self._count, np.inf
        row, place = np.divmod(self._curvatures.row, count**2)
        for steps in range(1, _NEWTON_STEPS + 1):  # noqa: B007
            values, slopes = _evaluated(self._values, x), self._jacobian(x)[:, free]
            if not len(free) or not np.isfinite(slopes.sum() + values.sum()):
                break
            weights[0], weights[held] = 1, np.linalg.lstsq(slopes[held].T, -slopes[0])[0]
            terms = _terms(self._curvatures, x) * weights[row]
            hessian = np.bincount(place, terms, count**2).reshape(count, count)[np.ix_(free, free)]
            system = np.zeros((len(free) + len(held),) * 2)
            system[: len(free), : len(free)], system[len(free) :, : len(free)] = (
                hessian,
                slopes[held],
            )
            system[: len(free), len(free) :] = slopes[held].T
            step = np.linalg.lstsq(system, -np.append(weights @ slopes, values[held]), 1e-13)[0]
            length = np.abs(step[: len(free)] / np.maximum(np.abs(x[free]), 1)).max()
            if length >= last or length < 1e-15:
                break
            x[free], last = x[free] + step[: len(free)], length
        x = np.clip(x, lower, upper)
        values, sizes = _evaluated(self._values, x), abs(self._values)(np.abs(x))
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
    return stack.coefficients.real * np.concatenate(([1.0], x))[stack.monomials >> 2].prod(axis=1)


def _evaluated(stack: Polynomials, x: np.ndarray) -> np.ndarray:
    return np.bincount(stack.row, _terms(stack, x), stack.count).astype(float, copy=False)
