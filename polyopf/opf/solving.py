"""From a grid and its study to a checked dispatch and a certified bound."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from polyopf.deadline import Deadline
from polyopf.errors import InputError
from polyopf.model.tolerances import FEASIBILITY
from polyopf.opf.assembly import assemble, summarize
from polyopf.opf.components.state import Component
from polyopf.opf.controls.searching import (
    frozen_value,
    is_operated,
    solved_as_operated,
    strategy_for,
    with_controls,
)
from polyopf.opf.diagnosis.step import DiagnosisStep
from polyopf.opf.formulation import Formulation, formulate
from polyopf.opf.given.start import Start
from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.opf.grid.merging import Merged, distance, merge
from polyopf.opf.laplacian import laplacian
from polyopf.opf.penalties import penalize
from polyopf.opf.prices import Prices
from polyopf.opf.result import OpfResult, RelaxationSummary
from polyopf.opf.study.component import components_of, without_angles
from polyopf.opf.study.outcome import Outcome, row_prices
from polyopf.opf.study.records import Study
from polyopf.opf.task import grid_task, mismatch_mva
from polyopf.opf.verdict import NO_STEP_LEFT
from polyopf.options import OpfOptions
from polyopf.search import strategies
from polyopf.search.branching.step import can_linearize
from polyopf.search.core import Search, Timings, log
from polyopf.search.primal.local_solve import local_solve, offer_given_start
from polyopf.search.scheduler import Strategy, run
from polyopf.search.task import LocalSolution

# The default time limit: two minutes, and about two more for each thousand buses.
_BASE_SECONDS = 120.0
_SECONDS_PER_BUS = 0.11
# Where local solves come last, relaxations leave them a second and this much more.
_RESERVE_PER_BUS = 0.005


def solve_study(
    study: Study, grid: Grid, options: OpfOptions, start: Any, began: float
) -> OpfResult:
    """The result of a solve that `began` at that `time.monotonic()`. `start` is as for `solve`."""
    network = grid.given or grid.network
    options = replace(options, mismatch=mismatch_mva(grid, options))
    added = components_of(study, grid)
    given = None if start is None else Start.read(start, grid, added)
    with Deadline(began + time_limit(options, grid)).catching_interrupts() as deadline:
        merged = None if options.merge is None else merge(grid, options.merge)
        warnings = (merged.grid if merged else grid).warnings
        if merged and len(merged.grid.buses) == len(grid.buses):
            merged = None
        formulations = _formulations(study, merged.grid if merged else grid, added, options)
        timings = Timings(compile=time.monotonic() - began)
        log.info("%s: %d buses", network.name, grid.bus_count)
        first = given.dispatch if given else None
        first = merged.reduce(first) if merged and first else first
        runs = []
        for formulation in formulations:
            step = DiagnosisStep(grid, None if merged else formulation)
            is_brief = formulation is not formulations[-1]
            search, relaxation, stopped = run_method(
                formulation, options, deadline, timings, bool(merged), step, first, is_brief
            )
            offer_given_start(search)
            runs.append((formulation, search, relaxation, step))
            first = first if search.point is None else formulation.dispatch(search.point)
            if search.done:
                break
        if search.bound < runs[0][1].bound:  # the last was cut short before it overtook the first
            formulation, search, relaxation, step = runs[0]
            if first is not None:
                search.offer_point(LocalSolution(formulation.point(first)))
        dispatch, prices = _answer(formulation, search)
        if merged:
            relaxation, dispatch, prices = _expanded(merged, options, search, dispatch, relaxation)
        diagnosis = step.finish(search) if dispatch is None else None
        if diagnosis and not diagnosis.changes:
            diagnosis = None
            dispatch, prices = (None, None) if merged else _answer(formulation, search)
        stopped = stopped or deadline.reason
        outcome = Outcome(study, grid, dispatch)
        if not study.is_empty:
            outcome, prices = _outcome(study, formulation, dispatch, prices, deadline)
    result = assemble(
        network,
        grid,
        options,
        search,
        relaxation,
        dispatch=dispatch,
        prices=prices,
        diagnosis=diagnosis,
        merged=merged is not None,
        stopped=stopped,
        warnings=warnings,
        began=began,
        outcome=outcome,
    )
    return given.beside(result) if given else result


def check_options(study: Study, options: OpfOptions) -> None:
    """Refuse the options that cannot solve a study."""
    if options.merge is not None and not study.is_empty:
        raise InputError(
            "merge changes the buses and branches that controls and additions name: omit it"
        )
    is_penalized = options.method == "laplacian" or options.penalty is not None
    if study.controls and (is_penalized or options.line_penalty is not None):
        raise InputError("the penalty methods take no controls: omit their options")


def _formulations(
    study: Study, grid: Grid, added: Sequence[Component], options: OpfOptions
) -> list[Formulation]:
    """The formulations to search, one after the other. All but the last are searched briefly.

    A study on a radial network is stated without angles if branches may be switched, or else once
    the first-order relaxation has left a gap: linear programs then close it far sooner.
    """
    radial = None if study.is_empty or not _is_automatic(options) else without_angles(study, grid)
    if radial is None:
        return [formulate(grid, added)]
    real = formulate(radial, added)
    if grid.controls.switched:
        return [real]
    return [formulate(grid, added), *[real] * can_linearize(real.problem)]


def _is_automatic(options: OpfOptions) -> bool:
    """Whether the options leave the choice of steps to the default strategy."""
    has_penalty = options.penalty is not None or options.line_penalty is not None
    return options.method == "auto" and options.order is None and not has_penalty


def _outcome(
    study: Study,
    formulation: Formulation,
    dispatch: Dispatch | None,
    prices: Prices | None,
    deadline: Deadline,
) -> tuple[Outcome, Prices | None]:
    """What was found for a study's additions, and the prices.

    With discrete controls, prices are those of the network as it is operated at their positions.
    """
    stated = formulation.stated
    if dispatch is not None and is_operated(formulation.grid) and not deadline.expired:
        priced, end = solved_as_operated(formulation.grid, stated.added, dispatch, deadline)
        prices = Prices.of(priced, end) if end.converged else None
        own = row_prices(study, priced.stated, prices.multipliers) if prices else {}
    else:
        own = row_prices(study, stated, prices.multipliers) if prices else {}
    frozen = frozen_value(stated, deadline) if dispatch and study.controls else None
    return Outcome.of(study, stated, dispatch, own, frozen), prices


def time_limit(options: OpfOptions, grid: Grid, states: int = 1) -> float:
    """The seconds that a solve of so many states of a grid may take."""
    return options.time_limit or _BASE_SECONDS + _SECONDS_PER_BUS * len(grid.buses) * states


def run_method(
    formulation: Formulation,
    options: OpfOptions,
    deadline: Deadline,
    timings: Timings,
    merged: bool,
    diagnosis: DiagnosisStep,
    start: Dispatch | None,
    is_brief: bool = False,
    known: LocalSolution | None = None,
    adapted: Callable[[Strategy], Strategy] = lambda usual: usual,
) -> tuple[Search, RelaxationSummary, str | None]:
    """Run the method that the options name. Also say what cut it short, if anything did.

    The default method runs the `adapted` steps, and does not repeat a local solve that is `known`.
    """
    grid = formulation.grid
    reserve = 1 + _RESERVE_PER_BUS * len(grid.buses)
    penalized = options.penalty is not None or options.line_penalty is not None
    penalized |= options.method == "laplacian"
    automatic = _is_automatic(options)
    task = with_controls(grid_task(formulation, options, cuts=automatic), formulation)
    point = None if start is None else formulation.point(start)
    sign = -1 if formulation.stated.state.maximize else 1
    variant = "merged" if merged else "without angles" * grid.branch_flow
    task = replace(task, variant=variant, given_start=point, sign=sign)
    search = Search(task, replace(options, order=None) if penalized else options, deadline, timings)
    if automatic:
        strategy = diagnosis.added_to(adapted(strategy_for(formulation)))
        if known is not None and search.offer_point(known) and known.converged:
            first = tuple(step for step in strategy.first if step is not local_solve)
            strategy = replace(strategy, first=first)
        strategy = Strategy(first=strategy.first) if is_brief else strategy
        # Local solves may follow: of the full network, or for the prices.
        stopped = run(search, strategy, reserve * (merged or is_operated(grid)))
        stopped = None if search.closed else stopped or NO_STEP_LEFT
    elif not penalized:
        strategy = strategies.PAPER if options.order is None else strategies.ONE_ORDER
        stopped = run(search, strategy, reserve)
    else:
        search.deadline = deadline.leaving(reserve)
        stopped = run(search, replace(strategies.ONE_ORDER, last=()))
        method = laplacian if options.method == "laplacian" else penalize
        attempt = None if search.infeasible else method(search, formulation, options)
        stopped = attempt.search.stop_reason if attempt else stopped
        search.deadline, cost = deadline, np.inf
        point = attempt.polished(deadline) if attempt else None
        if point is not None and search.offer_point(LocalSolution(point[: len(task.starts[0])])):
            cost = search.value
            run(search, strategies.POLISH_BEST)
        else:
            run(search, replace(strategies.ONE_ORDER, first=()))
        return search, summarize(grid, search, cost if attempt else search.value, attempt), stopped
    return search, summarize(grid, search, search.value, None), stopped


def _answer(formulation: Formulation, search: Search) -> tuple[Dispatch | None, Prices | None]:
    """The best dispatch and its prices."""
    if (best := search.solution) is None:
        return None, None
    return formulation.dispatch(best.point), Prices.of(formulation, best)


def _expanded(
    merged: Merged,
    options: OpfOptions,
    search: Search,
    found: Dispatch | None,
    summary: RelaxationSummary,
) -> tuple[RelaxationSummary, Dispatch | None, Prices | None]:
    """Solve the full network locally from the merged answer: its dispatch and its prices."""
    exact = merge(merged.full, 0.0)  # no solver takes a zero impedance
    formulation = formulate(exact.grid)
    task, guess = grid_task(formulation, options), found and merged.expand(found)
    if guess is not None:
        task = replace(task, starts=[formulation.point(exact.reduce(guess)), *task.starts])
    full = Search(task, options, search.deadline, search.timings)
    run(full, strategies.LOCAL_ONLY)
    dispatch, prices = _answer(formulation, full)
    dispatch = dispatch and exact.expand(dispatch)
    if dispatch is None or check.violation(merged.full, dispatch)[0] > FEASIBILITY:
        return summary, None, None
    if guess is not None:
        moved_vm, moved_va_deg = distance(merged.full, guess, dispatch)
        summary = replace(summary, moved_vm=moved_vm, moved_va_deg=moved_va_deg)
    return summary, dispatch, None if prices is None else prices.expanded(exact)
