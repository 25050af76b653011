"""Bound tightening: prove narrower ranges where an identity is most broken, and cut with them."""

import numpy as np

from polyopf.conic import Hints
from polyopf.presolve.tightening import Tightened
from polyopf.search.core import Search, log
from polyopf.search.relaxation import (
    affordable_seconds,
    compile_relaxation,
    conic_job,
    relax,
    solve_program,
)
from polyopf.search.scheduler import Job
from polyopf.search.solved import Solved
from polyopf.search.tree import Node

_IDENTITIES_PER_ROUND = 8
_LEMMAS_PER_ROUND = 30  # about: up to both ends of three ranges for each identity
_TOLERANCE = 1e-3  # a range needs few digits
_LEMMA_SHARE = 0.5  # of a whole solve's time, at that tolerance
_AT_LIMIT = 0.05  # of a range: an end this near the relaxation's own value cannot move
_PROGRESS, _STALLS = 0.02, 3  # give up after this many rounds that close less of the gap than this
_NO_PROGRESS = 0.002  # and at once after a round that closes less than this
_MOST_LEMMAS = 2000  # the certificate holds them all
_ROUNDS_IN_TIME = 2  # not begun unless this many would fit in the time that is left


def tighten_bounds(search: Search, node: Node, stalls: int | None) -> Job | None:
    """A round proves a few dozen lemmas, and ends with the node's relaxation under their cuts."""
    last = node.relaxation
    if search.point is None or last is None or not node.base.identities.products.count:
        return None
    variables, lemmas = node.base.variables, len(node.tightening.lemmas)
    whole = last.seconds + 2 * search.task.pass_seconds
    seconds = _LEMMAS_PER_ROUND * _LEMMA_SHARE * whole
    if not np.isfinite(variables.upper - variables.lower).all() or lemmas >= _MOST_LEMMAS:
        return None
    if (whole * 3 if lemmas else _ROUNDS_IN_TIME * seconds) > affordable_seconds(search):
        return None

    def run() -> int | None:
        search.assume_cutoff(node)
        _prove_lemmas(search, node, last, reserve=2 * whole * last.pace)
        count = len(node.tightening.lemmas)
        solved = relax(search, node, last.plan, f"{count} ranges") if count > lemmas else None
        if solved is None or not solved.usable:
            return None
        search.build_on(node, solved)
        progress = (solved.bound - last.bound) / (node.tightened.cutoff - last.bound)
        stalled = (stalls or 0) + 1 if progress < _PROGRESS else 0
        return stalled if progress > _NO_PROGRESS and stalled < _STALLS else None

    return conic_job(search, run, seconds)


def _prove_lemmas(search: Search, node: Node, last: Solved, reserve: float) -> None:
    values = last.expected(node.base, node.base.identities.factors).real
    for number, (factor, upper) in enumerate(_targets(node.tightened, last, values)):
        if search.deadline.remaining < reserve:
            return
        compiled = compile_relaxation(search, node.tightened.lemma(factor, upper), last.plan)
        if compiled is None:
            return
        log.debug("bound tightening: lemma %d", len(node.tightening.lemmas) + 1)
        known = (-node.tightened.high if upper else node.tightened.low)[factor]
        hints = Hints(futile=known / compiled.emitted.unit, warm=number > 0)
        solution = solve_program(search, compiled.emitted.program, _TOLERANCE, hints)
        search.offer_lemma(node, factor, upper, compiled.certificate(solution))


def _targets(state: Tightened, last: Solved, values: np.ndarray) -> list[tuple[int, bool]]:
    """The ends of ranges to work on: those of the identities that the moments break most."""
    known = state.base.identities
    w, p, q = values[known.members.T]
    products = known.products
    narrow = np.diff(products.support(len(state.base.variables)).indptr) <= 2
    excess = w * last.expected(state.base, products).real - p**2 - q**2
    excess *= narrow / np.sqrt(np.maximum(products.largest(np.abs(products.coefficients)), 1e-300))
    # Identities on the same variables say nearly the same: take the one that is broken most.
    ranking = np.argsort(-excess)
    place = products.support(len(state.base.variables)) @ np.random.default_rng(0).random(
        len(state.base.variables)
    )
    ranking = ranking[np.sort(np.unique(place[ranking], return_index=True)[1])]
    chosen = ranking[:_IDENTITIES_PER_ROUND]
    factors = dict.fromkeys(known.members[chosen[excess[chosen] > 0], ::-1].ravel().tolist())
    near = _AT_LIMIT * (state.high - state.low)
    return [
        (factor, upper)
        for factor in factors
        for upper, end in ((False, state.low), (True, state.high))
        if abs(values[factor] - end[factor]) > near[factor]
    ]
