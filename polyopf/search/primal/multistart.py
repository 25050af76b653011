"""The half of a general search that looks for points."""

import logging
import time

import numpy as np

from polyopf.deadline import Deadline
from polyopf.model import Problem
from polyopf.model.tolerances import FEASIBILITY, GAP_FLOOR
from polyopf.options import PolynomialOptions
from polyopf.presolve.bounds import derive_bounds
from polyopf.search.core import Search, Solved
from polyopf.search.primal.atoms import extract, sample
from polyopf.search.primal.local_search import LocalSearch
from polyopf.search.primal.minimizers import Minimizers

# Local solves from random points: as many as have this many terms together, within these limits.
_START_TERMS, _FEWEST_STARTS, _MOST_STARTS = 4000, 1, 12
_ROUNDINGS = 200  # random points where all variables are two-valued, which cost next to nothing
# Where local solves are slow, a batch of guesses ends after this time, but not before so many.
_RANDOM_SECONDS, _SURE_STARTS = 1.0, 3
_FAILURES = 4  # in a row, after which the other starts are likely to fail as slowly
# A descent that ends this many times a variable's natural size away is running to infinity.
_RUNAWAY = 1e9
# A point under a proven bound lives off the feasibility tolerance. It is dropped if it is under by
# the first of these shares and a better-behaved point is as good; by the second, in any case.
_DOUBTFUL, _IMPOSSIBLE = 1e-5, 1e-2

log = logging.getLogger("polyopf")


class PointSearch(Search):
    """A search that keeps every minimizer, and does its local solves to scale."""

    options: PolynomialOptions

    def __init__(self, problem: Problem, options: PolynomialOptions, deadline: Deadline) -> None:
        self.descent = LocalSearch(problem, deadline)
        super().__init__(problem, options, deadline, self.descent.judge)
        self.bounded = derive_bounds(problem)
        self.minimizers = Minimizers(problem, self.descent)
        self.runaway = False
        """Whether the cost was seen to keep falling far from the origin."""
        self._found: list[tuple[np.ndarray, float]] = []
        self._floor = -np.inf
        self._random = np.random.default_rng(0)
        terms = len(problem.polynomials.row) + len(problem.variables)
        starts = int(np.clip(_START_TERMS // terms, _FEWEST_STARTS, _MOST_STARTS))
        self._starts = _ROUNDINGS if self.descent.discrete else starts

    def size(self, cost: float) -> float:
        """What a gap is relative to. A tiny objective is held to its own scale."""
        return max(abs(cost), GAP_FLOOR * self.descent.unit)

    def slack(self, cost: float) -> float:
        return self.options.gap * self.size(cost)

    def near(self, bound: float) -> bool:
        """Whether a bound closes the gap."""
        return self.point is not None and self.value - bound <= self.slack(self.value)

    def explore(self) -> None:
        """Local solves from random points, which give the scale and a cutoff."""
        variables, scale = self.bounded.variables, self.descent.scale
        lower, upper = variables.lower, variables.upper
        lower = np.where(np.isfinite(lower), lower, np.minimum(upper, 0) - 2 * scale)
        upper = np.where(np.isfinite(upper), upper, np.maximum(lower, 0) + 2 * scale)
        shares = self._random.random((self._starts, len(scale)))
        starts = lower * (1 - shares) + upper * shares
        starts[0] = np.clip(scale * shares[0] / 8, lower, upper)
        if variables.is_complex.any():
            turns = self._random.random(starts.shape) * variables.is_complex
            starts = starts * np.exp(2j * np.pi * turns)
        self._descend(starts, near=False)
        boxed = np.isfinite(variables.upper - variables.lower).all()
        for start in starts[:2]:  # a cost without a bound drags every descent to infinity
            if self.point is None and not (boxed or self.deadline.expired):
                self._keep(self.descent(start, near=False, costless=True))
        found = (
            "no feasible point"
            if self.point is None
            else f"best value {self.sign * self.value:.8g}"
        )
        log.info("local solves: %s", found)

    def explore_far(self) -> None:
        """Local solves from up to 10,000 times the natural size away."""
        scale = self.descent.scale
        steps = scale * self._random.standard_normal((self._starts, len(scale)))
        centre = 0 if self.point is None else self.point
        self._descend(centre + np.geomspace(10, 1e4, self._starts)[:, None] * steps, near=False)

    def harvest(self, solved: Solved, sampling: bool = True) -> bool:
        """Polish a relaxation's points. Say if they are flat atoms, and just the minimizers."""
        compiled, most = solved.compiled, self.options.max_minimizers

        def original(points: np.ndarray) -> np.ndarray:
            return np.array(
                [compiled.reformulation.original_point(self.problem, p) for p in points]
            )

        atoms = extract(compiled, solved.moments, most)
        tried = atoms.points[: most if atoms.flat else 4 * self._starts]
        found = self._descend(original(tried), near=True, every=atoms.flat)
        # With a free phase, a minimizer and its negative are two atoms.
        distinct = len(set(found)) * (2 if self.minimizers.turning else 1) >= len(tried)
        if atoms.flat and distinct and set(found) == set(range(len(self.minimizers))):
            return True
        if sampling:
            self._descend(solved.point[None], near=True)
        if sampling and not (self.closed and self._starts == _FEWEST_STARTS):
            drawn = sample(compiled, solved.moments, self._starts, self._random)
            self._descend(original(drawn), near=True)
        return False

    def drop_impostors(self) -> bool:
        """Forget the points that undercut the proven bound; say if there were any."""
        if not np.isfinite(self.bound):
            return False
        self.runaway, size = False, self.size(self.bound)
        honest = any(
            -_DOUBTFUL <= (v - self.bound) / size <= self.options.gap for _, v in self._found
        )
        self._floor = self.bound - size * (_DOUBTFUL if honest else _IMPOSSIBLE)
        if self.value >= self._floor:
            return False
        found, self._found = self._found, []
        self.point, self.value = None, np.inf
        self.minimizers = Minimizers(self.problem, self.descent)
        for point, _ in found:
            self._keep(point)
        return True

    def _descend(self, starts: np.ndarray, near: bool, every: bool = False) -> list[int | None]:
        """Offer where local solves end; for each, which minimizer that is."""
        found: list[int | None] = []
        began, failures = time.perf_counter(), 0
        patience = self.deadline.within(np.inf if every else _RANDOM_SECONDS)
        for start in starts:
            failing = failures == _FAILURES and not self.descent.discrete
            if (
                self.deadline.expired
                or failing
                or (patience.expired and len(found) >= _SURE_STARTS)
            ):
                return [*found, None]
            end = self.descent(start, near) if np.isfinite(start).all() else start
            value, violation = self.descent.judge(end)
            failures = 0 if violation <= FEASIBILITY else failures + 1
            # Ipopt's tolerance is relative to the slope at the start: solve a good end again.
            if not (near or failures) and value <= self.value + self.size(value):
                again = self.descent(end, near=True)
                better, violation = self.descent.judge(again)
                end = again if better <= value and violation <= FEASIBILITY else end
            found.append(self._keep(end))
            if near and (
                failures
                or not self._floor <= value <= self.descent.judge(start)[0] + self.slack(value)
            ):
                self._keep(start)
            self.timings.local += time.perf_counter() - began
            began = time.perf_counter()
        return found

    def _keep(self, point: np.ndarray) -> int | None:
        value, before = self.descent.judge(point)[0], self.value
        if value < self._floor or not self.offer_point(point):
            return None
        self._found.append((point, value))
        if value < before - self.slack(value) and self.bound == -np.inf:
            variables = self.bounded.variables
            free = ~np.isfinite(variables.upper - variables.lower)
            far = free & (np.abs(point) > _RUNAWAY * self.descent.scale)
            self.runaway |= bool(far.any()) and value < -_RUNAWAY * self.descent.unit
        return self.minimizers.add(point, value)
