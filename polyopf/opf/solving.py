"""`opf.solve`: from a case to a checked dispatch and a certified bound."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from polyopf.backends import get_backend
from polyopf.deadline import Deadline
from polyopf.model.tolerances import FEASIBILITY, relative_gap
from polyopf.opf.diagnosis.method import Diagnosis
from polyopf.opf.diagnosis.step import DiagnosisStep
from polyopf.opf.files import load_network
from polyopf.opf.formulation import Formulation, formulate
from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.opf.grid.merging import Merged, distance, merge
from polyopf.opf.laplacian import laplacian
from polyopf.opf.penalties import Penalized, penalize
from polyopf.opf.result import OpfResult, RelaxationSummary, RoundSummary
from polyopf.opf.tables import binding_limits, tables
from polyopf.opf.task import grid_task
from polyopf.options import OpfOptions
from polyopf.search import strategies
from polyopf.search.core import Round, Search, Timings, log
from polyopf.search.scheduler import run
from polyopf.search.task import LocalSolution

# The default time limit: two minutes, and about two more for each thousand buses.
_BASE_SECONDS, _SECONDS_PER_BUS = 120.0, 0.11
# Where local solves come last, relaxations leave them a second and this much more.
_RESERVE_PER_BUS = 0.005


def solve(case: Any, **keywords: Any) -> OpfResult:
    """Solve the case given as a path, known name, `Network`, PYPOWER dict or pandapower net.

    The keywords are the fields of `OpfOptions`. Ctrl-C returns the best result so far.
    """
    began, options = time.monotonic(), OpfOptions.of(keywords)
    get_backend(options.backend)  # an unknown one is refused before any work
    network = load_network(case)
    grid = Grid.of(network, options.objective, options.dclines)
    limit = options.time_limit or _BASE_SECONDS + _SECONDS_PER_BUS * len(grid.buses)
    with Deadline(began + limit).catching_interrupts() as deadline:
        merged = None if options.merge is None else merge(grid, options.merge)
        warnings = (merged.grid if merged else grid).warnings
        if merged and len(merged.grid.buses) == len(grid.buses):
            merged = None
        formulation = formulate(merged.grid if merged else grid)
        timings = Timings(compile=time.monotonic() - began)
        log.info("%s: %d buses to relax", network.name, len(formulation.grid.buses))
        step = DiagnosisStep(network, options.dclines, None if merged else formulation)
        search, relaxation, stopped = _run(
            formulation, options, deadline, timings, bool(merged), step
        )
        dispatch, prices = _answer(formulation, search)
        if merged:
            relaxation, dispatch, prices = _expanded(merged, options, search, dispatch, relaxation)
        diagnosis = step.finish(search) if dispatch is None else None
        if diagnosis and not diagnosis.changes:
            diagnosis = None
            dispatch, prices = (None, None) if merged else _answer(formulation, search)
        stopped = stopped or deadline.reason

    if (
        search.point is not None
        and (excess := relative_gap(search.bound, search.value)) > FEASIBILITY
    ):
        warnings += (
            f"the proven bound is above the dispatch's cost by {excess:.1e} of it, and was "
            "lowered to that: the cost is sensitive to violations within the tolerance",
        )
    cost = None if dispatch is None else check.cost(grid, dispatch)
    bound = None if merged else search.lower_bound
    status = search.status if not merged else "failed" if dispatch is None else "feasible"
    gap = None if cost is None or bound is None else relative_gap(cost, bound)
    certified = bound is not None or status == "infeasible"
    return OpfResult(
        status=status,
        message=_message(status, gap, search, merged is not None, stopped)
        + _remedy(status, diagnosis),
        cost=cost,
        lower_bound=bound,
        certified=certified,
        gap=gap,
        max_violation=None if dispatch is None else check.violation(grid, dispatch)[0],
        warnings=list(warnings),
        relaxation=relaxation,
        **tables(network, grid, dispatch, prices),
        binding=[] if dispatch is None else binding_limits(grid, dispatch),
        diagnosis=diagnosis.entries if diagnosis else [],
        _changes=diagnosis.changes if diagnosis else [],
        network=network,
        options=options,
        _certificate=search.proof if certified else None,
        seconds={**vars(timings), "total": time.monotonic() - began},
    )


def _run(
    formulation: Formulation,
    options: OpfOptions,
    deadline: Deadline,
    timings: Timings,
    merged: bool,
    diagnosis: DiagnosisStep,
) -> tuple[Search, RelaxationSummary, str | None]:
    """Run the method that the options name. Also say what cut it short, if anything did."""
    grid = formulation.grid
    reserve = 1 + _RESERVE_PER_BUS * len(grid.buses)
    penalized = options.penalty is not None or options.line_penalty is not None
    penalized |= options.method == "laplacian"
    automatic = options.method == "auto" and options.order is None and not penalized
    task = grid_task(formulation, options, cuts=automatic)
    search = Search(task, replace(options, order=None) if penalized else options, deadline, timings)
    if automatic:
        stopped = run(search, diagnosis.added_to(strategies.CHEAPEST_FIRST), reserve * merged)
        stopped = None if search.closed else stopped or "no step was left to try"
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
        return search, _summary(grid, search, cost if attempt else search.value, attempt), stopped
    return search, _summary(grid, search, search.value, None), stopped


def _answer(formulation: Formulation, search: Search) -> tuple[Dispatch | None, np.ndarray | None]:
    """The best dispatch and its prices."""
    if (best := search.solution) is None:
        return None, None
    prices = None if best.weights is None else formulation.prices(best.weights)
    return formulation.dispatch(best.point), prices


def _summary(
    grid: Grid, search: Search, cost: float, attempt: Penalized | None
) -> RelaxationSummary:
    bound = search.lower_bound

    def summarized(round_: Round, best: float, penalized: bool) -> RoundSummary:
        return RoundSummary(
            round_.step + (f", {attempt.kind}" if attempt and penalized else ""),
            _finite(min(best, search.value)) if np.isfinite(best) else None,
            _finite(round_.bound) if penalized else None,
            None if round_.mismatch is None else round_.mismatch * grid.base_mva,
            [int(label) for label in round_.raised],
            round_.seconds,
            round_.ratios.tolist(),
        )

    best = np.maximum.accumulate([round_.bound for round_ in search.rounds])
    rounds = [summarized(r, b, False) for r, b in zip(search.rounds, best, strict=True)]
    rounds += [summarized(r, search.bound, True) for r in (attempt.rounds if attempt else [])]
    mismatches = [r.max_mismatch_mva for r in rounds if r.max_mismatch_mva is not None]
    if attempt and np.isfinite(attempt.miss):
        mismatches.append(attempt.miss * grid.base_mva)
    return RelaxationSummary(
        buses=len(grid.buses),
        cost=_finite(cost),
        lower_bound=bound,
        gap=relative_gap(cost, bound) if np.isfinite(cost) and bound is not None else None,
        max_mismatch_mva=mismatches[-1] if mismatches else None,
        rounds=rounds,
        penalty=attempt.penalty if attempt else None,
        problematic_branches=(grid.branches.row[attempt.lines] + 1).tolist() if attempt else [],
    )


def _expanded(
    merged: Merged,
    options: OpfOptions,
    search: Search,
    found: Dispatch | None,
    summary: RelaxationSummary,
) -> tuple[RelaxationSummary, Dispatch | None, np.ndarray | None]:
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
    return summary, dispatch, None if prices is None else prices[exact.group]


def _message(
    status: str, gap: float | None, search: Search, merged: bool, stopped: str | None
) -> str:
    if status == "optimal":
        return (
            f"globally optimal: no feasible dispatch is cheaper by more than {gap:.2g} of its cost"
        )
    if status == "infeasible":
        return "proven infeasible: no dispatch meets every limit"
    if merged:
        found = "a feasible dispatch" if status == "feasible" else "no feasible dispatch was found"
        proven = "is proven infeasible" if search.infeasible else "has its figures under relaxation"
        text = f"{found}; the merged network {proven}; solve without merge for a proof on this one"
    elif status == "feasible":
        text = "a feasible dispatch, " + (
            "with no bound" if gap is None else f"with a gap of {100 * gap:.3g}% to the lower bound"
        )
    elif status == "bound_only":
        text = "a lower bound, but no feasible dispatch was found; try a higher order or a penalty"
    else:
        text = "neither a dispatch nor a bound was found; try more time, another backend or merge"
    return f"{text} (stopped: {stopped})" if stopped else text


def _remedy(status: str, diagnosis: Diagnosis | None) -> str:
    if diagnosis is None:
        return ""
    doubt = "" if status == "infeasible" else "infeasibility is unproven, but "
    return f"; {doubt}there is a dispatch if {diagnosis}"


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
