"""The default strategy for quadratically constrained problems: the cheapest proof first."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polyopf.model import Polynomials, Problem
from polyopf.search.core import Search, log
from polyopf.search.dual.cuts import Cuts
from polyopf.search.dual.lagrangian import lagrangian_test
from polyopf.search.dual.regional import regional_proof
from polyopf.search.dual.selective import Measured, Selection, raise_orders
from polyopf.search.dual.tightening import tighten_bounds

_PENALTY_WEIGHTS = (0.03, 0.3, 3.0)
_FIRST_SHARE, _NARROWING_SHARE = 0.1, 0.85  # of the time that is left


@dataclass(frozen=True, eq=False)
class Advice:
    """What a front end knows beyond the problem. The functions are called only if needed.

    `penalty` is a term, of about the objective's size, that draws relaxations toward rank one.
    `stronger` is the problem with cuts appended.
    """

    selection: Selection
    starts: Sequence[np.ndarray]
    penalty: Callable[[], Polynomials]
    stronger: Callable[[], Problem]


def prove(search: Search, advice: Advice) -> None:
    """Work until the gap closes, the deadline expires, or nothing is left to try."""
    selection = advice.selection
    for start in advice.starts:
        if search.point is None:
            search.refine(start, near=False)
    lagrangian_test(search)
    if search.done:
        return
    cuts = Cuts.adopt(search, advice.stronger(), selection.groups)
    regional_proof(search, selection)
    last = None if search.done else cuts.first_order(search, selection)
    if last is None or search.done:
        return
    _restart(search, last, advice)
    last = cuts.tighten(search, selection, last)
    # Each closes gaps that the other cannot, so the first does not get all the time.
    with search.within(_FIRST_SHARE * search.deadline.remaining):
        climbed = raise_orders(search, selection, last, aided=True)
    narrowed = tighten_bounds(search, selection, last, _NARROWING_SHARE * search.deadline.remaining)
    best = max(climbed, narrowed, key=lambda measured: measured.solved.bound)
    raise_orders(search, selection, best, aided=True)


def _restart(search: Search, last: Measured, advice: Advice) -> None:
    """Descend from the relaxation's point; if no point is feasible, from penalized ones."""
    if last.solved.usable:
        search.refine(last.solved.point)
    for weight in _PENALTY_WEIGHTS:
        if search.point is not None or search.done:
            return
        log.info("looking for a feasible point with a penalty")
        objective = search.problem.objective + advice.penalty() * weight
        guide = Search(
            replace(search.problem, objective=objective),
            search.options,
            search.deadline,
            timings=search.timings,
        )
        solved = guide.relax(last.plan)
        if solved is not None and solved.usable:
            search.refine(solved.point)
