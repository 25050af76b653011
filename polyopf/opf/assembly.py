"""Put what a solve found into an `OpfResult`. The dispatch is judged again on the user's grid."""

import time

import numpy as np

from polyopf.model.tolerances import FEASIBILITY, relative_gap
from polyopf.opf import verdict
from polyopf.opf.binding import binding_limits
from polyopf.opf.diagnosis.method import Diagnosis
from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.opf.grid.operation import operated
from polyopf.opf.network import Network
from polyopf.opf.penalties import Penalized
from polyopf.opf.prices import Prices
from polyopf.opf.result import OpfResult, RelaxationSummary, RoundSummary
from polyopf.opf.study.outcome import Outcome
from polyopf.opf.study.records import Study
from polyopf.opf.tables import tables
from polyopf.options import OpfOptions
from polyopf.search.core import Round, Search
from polyopf.search.solver_trouble import solver_trouble


def assemble(
    network: Network,
    grid: Grid,
    options: OpfOptions,
    search: Search,
    relaxation: RelaxationSummary,
    *,
    dispatch: Dispatch | None,
    prices: Prices | None,
    diagnosis: Diagnosis | None,
    merged: bool,
    stopped: str | None,
    warnings: tuple[str, ...],
    began: float,
    outcome: Outcome | None = None,
) -> OpfResult:
    """The result of a solve that `began` at that `time.monotonic()`.

    `dispatch` and `prices` are on `grid`. If the search was on a `merged` grid, its bound and its
    proof are not the user's. `stopped` is why it ended with the gap open, if that is known.
    The `outcome` is what was found for a model's additions.
    """
    outcome = outcome or Outcome(Study(), grid, dispatch)
    sign = outcome.study.sign
    cost = violation = None
    if outcome.judged is not None:
        cost, violation = outcome.judged
    elif dispatch is not None:
        cost = check.cost(grid, dispatch)
        violation = check.violation(grid, dispatch)[0]
    bound = None if merged else search.lower_bound
    gap = None if cost is None or bound is None else relative_gap(cost, bound)
    if merged:
        status = "failed" if dispatch is None else "feasible"
        finding = verdict.merged_finding(dispatch is not None, search.infeasible, stopped)
    else:
        status = search.status
        unit = outcome.unit(verdict.cost_unit(network, options))
        finding = verdict.finding(status, cost, gap, unit, options, stopped, outcome.study)
    remedies = [verdict.remedy(status, diagnosis)] if diagnosis else []
    assumptions = verdict.assumptions(network, grid)
    excess = 0.0 if search.point is None else relative_gap(search.bound, search.value)
    if excess > FEASIBILITY:
        warnings += (
            f"the proven bound is above the dispatch's cost by {excess:.1e} of it, and was "
            "lowered to that: the cost is sensitive to violations within the tolerance",
        )
    if trouble := solver_trouble(search):
        warnings += (trouble,)
    if dispatch is not None and grid.controls:
        whole = grid
        warnings += verdict.inexact_switches(whole)
        grid, dispatch = operated(grid, dispatch)
        warnings += verdict.new_islands(whole, grid)
    frozen = outcome.frozen
    binding = [] if dispatch is None else binding_limits(grid, dispatch, prices)
    binding = outcome.binding_rows() + binding
    certified = bound is not None or status == "infeasible"
    return OpfResult(
        status=status,
        message="; ".join([finding, *remedies, *assumptions]),
        cost=None if cost is None else sign * cost,
        lower_bound=bound if sign > 0 else None,
        upper_bound=None if sign > 0 or bound is None else -bound,
        certified=certified,
        gap=gap,
        max_violation=violation,
        warnings=list(warnings),
        assumptions=assumptions,
        relaxation=relaxation,
        **tables(network, grid, dispatch, prices),
        binding=binding,
        constraints=outcome.rows(),
        variables=outcome.variables(),
        controls=outcome.controls(),
        saving=None if frozen is None or cost is None else frozen - cost,
        _outcome=outcome,
        diagnosis=diagnosis.entries if diagnosis else [],
        _changes=diagnosis.changes if diagnosis else [],
        network=network,
        options=options,
        _certificate=search.proof if certified else None,
        seconds={**vars(search.timings), "total": time.monotonic() - began},
    )


def summarize(
    grid: Grid, search: Search, cost: float, attempt: Penalized | None
) -> RelaxationSummary:
    """The figures of a search on `grid` whose point has this `cost`, and of a penalized attempt."""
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
            round_.solver_status and round_.solver_status.value,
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


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
