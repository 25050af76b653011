"""`opf.solve_many`. A case is first tried by a warm local solve and the Lagrangian test.

If those leave its gap open, it is solved as by `opf.solve`.
"""

from __future__ import annotations

import os
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from polyopf.backends import get_backend
from polyopf.deadline import Deadline
from polyopf.errors import InputError
from polyopf.opf.assembly import assemble, summarize
from polyopf.opf.files import load_network
from polyopf.opf.grid import Grid
from polyopf.opf.model import Model, check_options
from polyopf.opf.network import Network
from polyopf.opf.network.validation import errors_at
from polyopf.opf.prices import Prices
from polyopf.opf.result import OpfResult
from polyopf.opf.series.statement import (
    CaseProblem,
    differ_in_loads,
    grid_with_loads,
    proof_chain,
)
from polyopf.opf.solving import solve_study, time_limit
from polyopf.opf.study.records import Study
from polyopf.opf.task import mismatch_mva
from polyopf.options import BackendObject, OpfOptions
from polyopf.search.core import Search, Timings, log
from polyopf.search.dual.lagrangian import Lagrangian, lagrangian_test
from polyopf.search.primal.repeated import RepeatedIpopt
from polyopf.search.task import LocalSolution, Task

# The first try runs in this process, where a long iteration of Ipopt could not be ended.
_MAX_BUSES = 1000
# The set-ups of this many networks are kept, for lists in which they alternate.
_MAX_NETWORKS = 8
# The weight of an idle bus's squared current, in the largest price over the bus's admittance.
_CURRENT_WEIGHT = 100.0


def solve_many(cases: Iterable[Any], **keywords: Any) -> list[OpfResult]:
    """Solve each case as `solve` does, and return the results in the cases' order.

    Cases with the same equipment share their set-up. The keywords, such as `time_limit`, hold for
    each case. All are read before any is solved. Ctrl-C returns a shorter list: the results so far.
    """
    series = Series(OpfOptions.of(keywords))
    if isinstance(cases, str | bytes | os.PathLike | Mapping) or not isinstance(cases, Iterable):
        raise InputError(f"solve_many takes a list of cases, not a {type(cases).__name__}")
    grids = []
    for place, case in enumerate(cases):
        with errors_at(f"cases[{place}]"):
            grids.append(series.grid(load_network(case)))
    results: list[OpfResult] = []
    with Deadline().catching_interrupts() as whole:
        for place, grid in enumerate(grids):
            with errors_at(f"cases[{place}]"):
                result = series.solve(grid)
            if not (whole.expired and result.status == "failed"):
                results.append(result)
                log.info("%d/%d %s: %s", place + 1, len(grids), grid.name, result.status)
            if whole.expired:
                log.warning(
                    "%s: %d of %d cases were solved", whole.reason, len(results), len(grids)
                )
                break
    return results


class Series:
    """Solves cases under one set of options, and keeps from each what the next may use."""

    def __init__(self, options: OpfOptions) -> None:
        self.options = options
        # An unknown backend is refused before any work, and a known one is found only once.
        self._loaded = replace(options, backend=BackendObject.of(get_backend(options.backend)))
        self._last_grid: Grid | None = None
        self._set_ups: dict[bytes, _SetUp] = {}

    def grid(self, network: Network) -> Grid:
        """The network's equipment in service under these options."""
        if self.options.moving:
            return Model(network, **self.options.moving)._study(self.options)[1]
        last = self._last_grid
        if last is not None and differ_in_loads(last.network, network):
            return grid_with_loads(last, network)
        self._last_grid = Grid.of(network, self.options.objective, self.options.dclines)
        return self._last_grid

    def solve(self, grid: Grid) -> OpfResult:
        """The result for what `grid` gave. Ctrl-C returns the best result so far."""
        options = self.options
        began = time.monotonic()
        if grid.controls:
            study = Study(controls=grid.controls, from_options=grid.controls)
            check_options(study, options)
            return solve_study(study, grid, options, None, began)
        with Deadline(began + time_limit(options, grid)).catching_interrupts() as deadline:
            found = (
                self._set_up(grid).solve(grid, self._loaded, deadline)
                if self._suits(grid)
                else None
            )
            if found is None:
                if deadline.interrupt.is_set():  # a result is due, but no more work
                    options = replace(options, time_limit=1e-9)
                return solve_study(Study(), grid, options, None, began)
        return replace(found, options=replace(options, mismatch=mismatch_mva(grid, options)))

    def _suits(self, grid: Grid) -> bool:
        """Whether the options leave the method open, and the grid allows the first try."""
        options = self.options
        named = options.order, options.merge, options.penalty, options.line_penalty
        is_automatic = options.method == "auto" and all(each is None for each in named)
        return is_automatic and len(grid.buses) <= _MAX_BUSES and 0 not in grid.branches.impedance

    def _set_up(self, grid: Grid) -> _SetUp:
        """That of the networks with these buses."""
        key = grid.buses.id.tobytes()
        self._set_ups[key] = self._set_ups.pop(key) if key in self._set_ups else _SetUp()
        if len(self._set_ups) > _MAX_NETWORKS:
            del self._set_ups[next(iter(self._set_ups))]
        return self._set_ups[key]


class _SetUp:
    """The last problem and the local solver of some cases, and how their first tries have fared."""

    def __init__(self) -> None:
        self._case: CaseProblem | None = None
        self._ipopt = RepeatedIpopt()
        self._failures = 0
        self._skips = 0

    def solve(self, grid: Grid, options: OpfOptions, deadline: Deadline) -> OpfResult | None:
        """An optimal result, or None. The more tries have failed in a row, the more are skipped."""
        if self._skips:
            self._skips -= 1
            return None
        result = self._tried(grid, options, deadline)
        self._failures = 0 if result else self._failures + 1
        self._skips = max(self._failures - 2, 0)
        return result

    def _tried(self, grid: Grid, options: OpfOptions, deadline: Deadline) -> OpfResult | None:
        """The result of a local solve and the Lagrangian test, if they close the gap."""
        began = time.monotonic()
        case = self._case.for_grid(grid) if self._case else CaseProblem.of(grid)
        self._case = case
        formulation = case.formulation
        stated = formulation.stated
        if len(stated.problem.integers):
            return None
        timings = Timings(compile=time.monotonic() - began)
        end = self._ipopt.solve(stated.problem, formulation.start, deadline)
        timings.local = time.monotonic() - began - timings.compile
        if not end.converged or end.weights is None:
            return None

        dispatch = formulation.dispatch(end.point)
        weights = formulation.relaxed.weights(end.weights)
        prices = Prices.of(formulation, LocalSolution(end.point, weights))
        assert prices is not None
        weights = np.append(weights, -_cut_weights(case, prices))
        # The search is offered this one point, so the judge need not read its dispatch again.
        task = Task(case.problem, lambda _: stated.judge(dispatch))
        search = Search(task, options, deadline, timings)
        search.offer_point(replace(end, weights=weights))
        if Lagrangian.of(search, scaled=False) and (
            job := lagrangian_test(search, search.root, None)
        ):
            job.run()
        if search.status != "optimal":
            return None
        result = assemble(
            grid.network,
            grid,
            options,
            search,
            summarize(grid, search, search.value, None),
            dispatch=dispatch,
            prices=prices,
            diagnosis=None,
            merged=False,
            stopped=None,
            warnings=grid.warnings,
            began=began,
        )
        return replace(result, _proof_chain=proof_chain)


def _cut_weights(case: CaseProblem, prices: Prices) -> np.ndarray:
    """Multipliers for the cuts `-|I|^2 >= 0`, as in an augmented Lagrangian.

    A feasible point has no such current, so these cost the bound nothing and only add curvature.
    """
    cuts = case.cuts.polynomials
    admittance = np.sqrt(cuts.largest(np.abs(cuts.coefficients)))
    price = np.abs(prices.bus).max() * case.formulation.grid.base_mva
    return _CURRENT_WEIGHT * price / np.where(admittance > 0, admittance, np.inf)
