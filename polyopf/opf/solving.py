"""`opf.solve`: from a case to a checked dispatch and a certified bound."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from polyopf.deadline import Deadline
from polyopf.model.tolerances import FEASIBILITY, relative_gap
from polyopf.opf.files import load_network
from polyopf.opf.formulation import formulate
from polyopf.opf.formulation.cuts import strengthened
from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.opf.grid.merging import Merged, distance, merge
from polyopf.opf.penalties import Penalized, average_price, penalize
from polyopf.opf.result import OpfResult, RelaxationSummary, RoundSummary
from polyopf.opf.searching import GridSearch
from polyopf.opf.tables import binding_limits, tables
from polyopf.options import OpfOptions
from polyopf.search.core import Round, Timings, log
from polyopf.search.dual.selective import Measured, first_plan, measure, raise_orders
from polyopf.search.strategy import Advice, prove

# The default time limit: two minutes, and about two more for each thousand buses.
_BASE_SECONDS, _SECONDS_PER_BUS = 120.0, 0.11
# Where local solves come last, relaxations leave them this much time, or this share of it.
_RESERVE_PER_BUS, _RESERVE_SHARE = 0.005, 0.25


def solve(case: Any, **keywords: Any) -> OpfResult:
    """Solve the case given as a path, known name, `Network`, PYPOWER dict or pandapower net.

    The keywords are the fields of `OpfOptions`. Ctrl-C returns the best result so far.
    """
    began, options = time.monotonic(), OpfOptions.of(keywords)
    network = load_network(case)
    grid = Grid.of(network, options.objective, options.dclines)
    limit = options.time_limit or _BASE_SECONDS + _SECONDS_PER_BUS * len(grid.buses)
    with Deadline(began + limit).catching_interrupts() as deadline:
        merged = None if options.merge is None else merge(grid, options.merge)
        warnings = (merged.grid if merged else grid).warnings
        if merged and len(merged.grid.buses) == len(grid.buses):
            merged = None
        timings = Timings()
        search = GridSearch(formulate(merged.grid if merged else grid), options, deadline, timings)
        timings.compile += time.monotonic() - began
        log.info("%s: %d buses to relax", network.name, len(search.formulation.grid.buses))
        relaxation, stopped = _run(search, deadline, merged is not None)
        dispatch, prices = search.dispatch, search.prices
        if merged:
            relaxation, dispatch, prices = _expanded(merged, search, relaxation, deadline)
        stopped = stopped or deadline.reason

    if search.excess > FEASIBILITY:
        warnings += (
            f"the proven bound is above the dispatch's cost by {search.excess:.1e} of it, and was "
            "lowered to that: the cost is sensitive to violations within the tolerance",
        )
    cost = None if dispatch is None else check.cost(grid, dispatch)
    bound = None if merged else search.lower_bound
    status = search.status if not merged else "failed" if dispatch is None else "feasible"
    gap = None if cost is None or bound is None else relative_gap(cost, bound)
    certified = bound is not None or status == "infeasible"
    return OpfResult(
        status=status,
        message=_message(status, gap, search, merged is not None, stopped),
        cost=cost,
        lower_bound=bound,
        certified=certified,
        gap=gap,
        max_violation=None if dispatch is None else check.violation(grid, dispatch)[0],
        warnings=list(warnings),
        relaxation=relaxation,
        **tables(network, grid, dispatch, prices),
        binding=[] if dispatch is None else binding_limits(grid, dispatch),
        network=network,
        options=options,
        _certificate=search.certificate if certified else None,
        seconds={**vars(timings), "total": time.monotonic() - began},
    )


def _run(
    search: GridSearch, deadline: Deadline, merged: bool
) -> tuple[RelaxationSummary, str | None]:
    """Run the method that the options name. Also say what cut it short, if anything did."""
    options, formulation = search.settings, search.formulation
    penalized = options.penalty is not None or options.line_penalty is not None
    automatic = options.method == "auto" and options.order is None and not penalized
    if merged or not automatic:
        reserve = 1 + _RESERVE_PER_BUS * len(formulation.grid.buses)
        search.deadline = deadline.within(
            max(deadline.remaining - reserve, (1 - _RESERVE_SHARE) * deadline.remaining)
        )
    if automatic:
        prove(search, _advice(search))
        stopped = None if search.closed else search.stop_reason or "no step was left to try"
        return _summary(search, search.value, None), stopped

    plan = first_plan(replace(options, order=1) if penalized else options)
    last = measure(search, plan, formulation.groups)
    attempt = penalize(search, last) if penalized and not search.infeasible else None
    if last and not penalized and options.order is None:
        last = raise_orders(search, search.selection, last, aided=False)
    stopped = attempt.search.stop_reason if attempt else search.stop_reason
    search.deadline = deadline
    cost = _refine_penalized(search, attempt) if attempt else np.inf
    if not np.isfinite(cost):
        _refine(search, last)
    return _summary(search, cost if attempt else search.value, attempt), stopped


def _advice(search: GridSearch) -> Advice:
    formulation = search.formulation
    return Advice(
        search.selection,
        search.starts,
        penalty=lambda: formulation.reactive_generation * average_price(search),
        stronger=lambda: strengthened(formulation),
    )


def _refine(search: GridSearch, last: Measured | None) -> None:
    """From the relaxation's point; if that leaves the gap open, from the usual starts too."""
    if last and last.solved.usable and not search.infeasible:
        search.refine(last.solved.point)
    for start in search.starts:
        if not search.closed:
            search.refine(start, near=False)
        if search.point is not None:
            break


def _refine_penalized(search: GridSearch, attempt: Penalized) -> float:
    """Make the penalized relaxation's point feasible, and return its true cost."""
    if attempt.last is None or not attempt.last.solved.usable:
        return np.inf
    end = attempt.search.refine(attempt.last.solved.point, deadline=search.deadline)
    point = end[: len(search.problem.variables)]
    cost = search.value if search.offer_point(point) else np.inf
    search.refine(point)
    return cost


def _summary(search: GridSearch, cost: float, attempt: Penalized | None) -> RelaxationSummary:
    grid, bound = search.formulation.grid, search.lower_bound

    def summarized(round_: Round, best: float, penalized: bool) -> RoundSummary:
        return RoundSummary(
            round_.step + ", penalized" * penalized,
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
    if attempt and attempt.last and attempt.last.worst is not None:
        mismatches.append(attempt.last.worst * grid.base_mva)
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
    merged: Merged, search: GridSearch, summary: RelaxationSummary, deadline: Deadline
) -> tuple[RelaxationSummary, Dispatch | None, np.ndarray | None]:
    """Solve the full network locally from the merged answer: its dispatch and its prices."""
    exact = merge(merged.full, 0.0)  # no solver takes a zero impedance
    full = GridSearch(formulate(exact.grid), search.settings, deadline, search.timings)
    guess = None if search.dispatch is None else merged.expand(search.dispatch)
    if guess is not None:
        full.refine(full.formulation.point(exact.reduce(guess)), near=False)
    for start in full.starts:
        if full.point is None:
            full.refine(start, near=False)
    dispatch = None if full.dispatch is None else exact.expand(full.dispatch)
    if dispatch is None or check.violation(merged.full, dispatch)[0] > FEASIBILITY:
        return summary, None, None
    if guess is not None:
        moved_vm, moved_va_deg = distance(merged.full, guess, dispatch)
        summary = replace(summary, moved_vm=moved_vm, moved_va_deg=moved_va_deg)
    return summary, dispatch, None if full.prices is None else full.prices[exact.group]


def _message(
    status: str, gap: float | None, search: GridSearch, merged: bool, stopped: str | None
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


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
