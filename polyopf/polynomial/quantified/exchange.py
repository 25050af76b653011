"""Close the gap from both sides: sums of squares from above, and ever more samples from below.

Sums of squares only restrict the unknowns, so their optimum is no bound. But any finite set of
samples relaxes a family, and leaves an ordinary problem, whose certified bound holds as stated.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
from scipy.optimize import linprog

from polyopf import wording
from polyopf.deadline import Deadline
from polyopf.errors import InputError, TooLargeError
from polyopf.model import Problem, Relation, letters
from polyopf.options import PolynomialOptions
from polyopf.polynomial.quantified.restriction import Proven, Restriction, is_affine, linear_rows
from polyopf.polynomial.quantified.sampling import Sampler
from polyopf.polynomial.result import Attempt, Result
from polyopf.polynomial.running import claims_of, running, signed, solve_until, task_of
from polyopf.polynomial.verification import minimized
from polyopf.proofs.for_all import ForAllEvidence
from polyopf.readers.quantified import Family, Sample, sampled
from polyopf.search.core import Round, Search, log
from polyopf.search.dual.exact.step import LEVELS
from polyopf.search.task import LocalSolution

_FIRST_SAMPLES = 4  # for each unknown
_ROUNDS = 8  # of sampling, at each degree of the sums of squares but the last
_ROUNDS_WITHOUT_POINT = 3  # fewer, while a higher degree is needed anyway
_LEAST_GAIN = 0.02  # of the gap: at the last degree, sampling ends when `_ROUNDS` close less
# Samples are sought for unknowns at these shares of the way from the best to the relaxed ones.
_SHARES = 1.0, 0.1, 0.005
_LP_RADIUS = 1e7  # times the best unknowns: the box that keeps a linear program bounded
_KEPT_SAMPLES = 6  # for each unknown: so many go to the search that proves the bound
_INNER_GAP_SHARE = 0.1  # of the gap asked for: that search's own
_SAMPLING_GAP_SHARE = 0.6  # of the gap asked for: sampling stops there, and leaves it the rest
_SAMPLING_TIME_SHARE = 0.85  # of the time limit; the rest is for proving the bound
_SEARCH_TIME_SHARE = 0.25  # of the time left, for a search that is not the last


def solve_quantified(
    problem: Problem,
    families: Sequence[Family],
    options: PolynomialOptions,
    maximize: bool,
    symbols: tuple[Any, ...],
    began: float,
) -> Result:
    """Minimize a problem under its own constraints and the families'."""
    if options.order is not None:
        raise InputError("order names one relaxation, and ForAll needs several: leave it out")
    with running(problem, options, began) as deadline:
        exchange = _Exchange(problem, families, options, maximize, symbols, deadline)
        exchange.run()
        return exchange.result(began)


class _Exchange:
    """The exchange method of semi-infinite programming, with sums of squares for its points.

    `_search` keeps the clock, the rounds and the proven points; it has no bound. `_centre` is the
    best unknowns for the samples so far, and `_estimate` their value.
    """

    def __init__(
        self,
        problem: Problem,
        families: Sequence[Family],
        options: PolynomialOptions,
        maximize: bool,
        symbols: tuple[Any, ...],
        deadline: Deadline,
    ) -> None:
        self._problem = problem
        self._families = families
        self._whole = deadline
        self._symbols = symbols
        self._options = replace(options, gap=_INNER_GAP_SHARE * options.gap, max_minimizers=1)
        exploring = deadline.within(_SAMPLING_TIME_SHARE * deadline.remaining)
        search = Search(task_of(problem, maximize), options, exploring)
        self._search = search
        self._samplers = [Sampler(each, search.random(k)) for k, each in enumerate(families)]
        self._affine = is_affine(problem)
        self._linear = self._affine and (problem.constraints.relation <= Relation.NONNEGATIVE).all()
        self._rows: dict[tuple[Family, Sample], np.ndarray] = {}
        for sampler in self._samplers:
            self._add(sampler, sampler.spread(_FIRST_SAMPLES * len(sampler.family.parts)))
        self._best: Proven | None = None
        self._relaxed: Result | None = None
        self._centre: np.ndarray | None = None
        self._binding = np.zeros(0, int)
        self._relaxed_samples: list[tuple[Family, Sample]] = []
        self._estimate = -np.inf

    def run(self) -> None:
        """At each degree: find unknowns by sums of squares, then add samples while that gains."""
        search = self._search
        estimates = []
        for level in range(LEVELS):
            fits = self._restrict(level, None) if self._affine else True
            last = level == LEVELS - 1 or not fits
            for done in count(1):
                if search.findings.unbounded or search.deadline.expired or not self._relax():
                    return
                if not (self._affine or self._closed) and self._centre is not None:
                    fits = fits and self._restrict(level, self._centre)
                if self._closed:
                    return
                estimates.append(self._estimate)
                gain = self._estimate - estimates[-_ROUNDS:][0] if done >= _ROUNDS else np.inf
                stalled = gain < _LEAST_GAIN * (search.value - self._estimate) or not gain > 0
                enough = done >= (_ROUNDS if self._best else _ROUNDS_WITHOUT_POINT)
                if not self._separate() or (stalled if last else enough):
                    break
            if last:
                return

    @property
    def _closed(self) -> bool:
        """Whether the samples so far seem to bound the best value closely enough."""
        value = self._search.value
        slack = _SAMPLING_GAP_SHARE * self._search.slack(value)
        return value < np.inf and self._estimate >= value - slack

    def _restrict(self, level: int, centre: np.ndarray | None) -> bool:
        """Offer the unknowns of a level. False if it is too large."""
        search = self._search
        try:
            restriction = Restriction(search, self._samplers, level, centre)
        except TooLargeError as error:
            search.note(obstacle=str(error) if self._best is None else None)
            return False
        for proven in restriction.solutions():
            before = search.value
            point = self._problem.lifts.completed(proven.point)
            if search.offer_point(LocalSolution(point)) and search.value < before:
                self._best = replace(proven, point=point)
        search.note(unbounded=restriction.unbounded and self._best is not None)
        found = f"best value {search.task.sign * search.value:.8g}" if self._best else "no point"
        log.info("sums of squares, level %d: %s", level, found)
        return True

    def _relax(self) -> bool:
        """Find the best unknowns for the samples so far. False if there are none."""
        if not self._linear:
            relaxed = self._bound(_SEARCH_TIME_SHARE)
            self._centre = relaxed._points[0] if len(relaxed._points) else None
            self._estimate = _lower(relaxed)
            return self._centre is not None
        given = linear_rows(self._problem)
        equal = given[1:][self._problem.constraints.relation == Relation.ZERO]
        rows = np.vstack([given[1:], -equal, *self._rows.values()])
        far = _LP_RADIUS * (1 + (np.abs(self._best.point).max() if self._best else 0))
        found = linprog(given[0, 1:], -rows[:, 1:], rows[:, 0], bounds=(-far, far))
        if found.success:
            self._centre = found.x
            self._estimate = found.fun + given[0, 0]
            own = slice(len(rows) - len(self._rows), None)
            self._binding = np.lexsort([found.slack[own], found.ineqlin.marginals[own] == 0])
        return bool(found.success)

    def _separate(self) -> bool:
        """Add samples that cut off the relaxed unknowns. Those near the best ones cut deepest."""
        known = len(self._rows)
        centre = self._centre
        assert centre is not None
        best = self._best.point if self._best else centre
        for share in _SHARES if self._best else _SHARES[:1]:
            for sampler in self._samplers:
                if not self._search.deadline.expired:
                    self._add(sampler, sampler.worst(best + share * (centre - best)))
        return len(self._rows) > known

    def _add(self, sampler: Sampler, samples: list[Sample]) -> None:
        """Keep a family's inequality at some samples, each as a constant and then the slopes."""
        for sample in samples:
            row = np.zeros(1 + len(self._problem.variables))
            for monomial, value in sampler.family.at_sample(sample).items():
                row[letters.number(monomial[0]) if monomial else 0] = value
            self._rows[sampler.family, sample] = row

    def _bound(self, share: float) -> Result:
        """Search the problem with the samples nearest to binding, for a share of the time left."""
        search = self._search
        samples = list(self._rows)
        if self._linear and samples and self._centre is not None and self._relax():
            most = _KEPT_SAMPLES * len(self._centre) * bool(self._problem.objective.degrees[0])
            samples = [samples[k] for k in self._binding[:most]]
        sizes = np.abs(self._best.point) if self._best else search.task.scales.scale
        task = task_of(sampled(self._problem, samples, sizes), search.task.sign < 0)
        until = self._whole.within(share * self._whole.remaining)
        result = solve_until(task, self._options, self._symbols, time.perf_counter(), until)
        for kind in ("compile", "solver", "local"):
            search.spend(kind, result.seconds[kind], 0.0)
        search.record(Round(f"{len(samples)} samples", _lower(result)))
        if self._relaxed is None or _lower(result) >= _lower(self._relaxed):
            self._relaxed = result
            self._relaxed_samples = samples
        return result

    def result(self, began: float) -> Result:
        """Prove the bound, and report it with the best unknowns."""
        search = self._search
        stopped = search.stop_reason
        if self._linear or self._relaxed is None:
            self._bound(_SEARCH_TIME_SHARE if search.findings.unbounded else 1.0)
        relaxed = self._relaxed
        best = self._best
        samples = self._relaxed_samples
        is_exact = all(each.is_exact(at) for each, at in samples)
        stopped = self._whole.reason or stopped
        assert relaxed is not None
        value = search.task.scales.value(best.point) if best else np.inf
        refuted = _lower(relaxed) == np.inf and not is_exact
        bound = -np.inf if refuted else _lower(relaxed)
        if refuted and not best:
            stopped = "there seem to be none, but irrational numbers leave that without proof"
        claims = claims_of(search, value, bound)
        certified = relaxed.certified and is_exact
        own = self._symbols[: -len(self._problem.lifts) or None]
        return replace(
            relaxed,
            **claims,
            message=self._message(claims, stopped, certified or bound == -np.inf),
            certified=certified,
            max_violation=self._problem.violation(best.point) if best else None,
            minimizers=[dict(zip(own, best.point.tolist(), strict=False))] if best else [],
            flat=False,
            seconds={**vars(search.timings), "total": time.perf_counter() - began},
            rounds=[Attempt(r.step, signed(search, r.bound), r.seconds) for r in search.rounds],
            _points=best.point[None] if best else relaxed._points[:0],
            _for_all=ForAllEvidence(self._families, samples, best.proof if best else None),
            _certificate=relaxed._certificate if is_exact else None,
        )

    def _message(self, claims: dict[str, Any], stopped: str | None, certified: bool) -> str:
        """What was found and proved; or why the search ended."""
        if self._search.findings.unbounded:
            side = "above" if self._search.task.sign < 0 else "below"
            return f"the objective seems to be unbounded {side}"
        advice = stopped or "sums of squares of the degrees tried do not reach the bound"
        found = {
            "optimal": "the unknowns are optimal",
            "feasible": f"the gap is open: {advice}",
            "infeasible": "no unknowns satisfy the constraints",
        }.get(claims["status"], f"no unknowns were proved to satisfy ForAll: {advice}")
        if claims["status"] == "optimal" and wording.is_wide(claims["gap"]):
            found = f"the unknowns are {wording.within(claims['gap'], claims['value'])}"
        if self._best:
            rounded = self._best.rounded or any(each.inexact for each in self._families)
            found += "; ForAll is proved for them" + " up to their rounding to doubles" * rounded
        return found + "; the bound is not certified" * (not certified)


def _lower(result: Result) -> float:
    """The bound of the problem as it is minimized."""
    if (bound := minimized(result)[1]) is not None:
        return bound
    return np.inf if result.status == "infeasible" else -np.inf
