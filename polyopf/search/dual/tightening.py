"""Bound tightening: prove narrower ranges where an identity is most broken, and cut with them."""

import numpy as np

from polyopf.model.certificate import Lemma, Tightening
from polyopf.presolve.tightening import Tightened
from polyopf.proofs.remainder import proven_bound
from polyopf.search.core import Search, log
from polyopf.search.dual.selective import Measured, Selection, measure

_IDENTITIES_PER_ROUND = 8
_TOLERANCE = 1e-3  # a range needs few digits
_MARGIN = 1e-7  # of a proven range, so that it is proven on another machine too
_AT_LIMIT = 0.05  # of a range: an end this near the relaxation's own value cannot move
_PROGRESS, _STALLS = 0.02, 3  # give up after this many rounds that close less of the gap than this
_NO_PROGRESS = 0.002  # and at once after a round that closes less than this
_MOST_LEMMAS = 2000  # the certificate holds them all
_LEMMAS_IN_TIME = 60  # not begun unless this many would fit in the time that is left


def tighten_bounds(
    search: Search, selection: Selection, last: Measured, seconds: float
) -> Measured:
    """Spend up to `seconds` on lemmas, in rounds. Each round ends with the relaxation of `last`."""
    base, known = search.problem, search.problem.identities
    cheap = last.solved.solution.seconds / 2 * _LEMMAS_IN_TIME <= seconds
    bounded = np.isfinite(base.variables.upper - base.variables.lower).all()
    if (
        search.point is None
        or last.mismatch is None
        or not (known.products.count and cheap and bounded)
    ):
        return last
    deadline = search.deadline.within(seconds)
    state = Tightened.of(base, search.value, base.squares(search.point).real)
    narrow = np.diff(known.products.support(len(base.variables)).indptr) <= 2
    lemmas: list[Lemma] = []
    stalls = 0
    while (
        not search.done and not deadline.expired and stalls < _STALLS and len(lemmas) < _MOST_LEMMAS
    ):
        values, before = last.solved.expected(known.factors).real, last.solved.bound
        proven = len(lemmas)
        for factor, upper in _targets(state, last, values, narrow):
            problem = state.lemma(factor, upper)
            compiled = None if deadline.expired else search.compile(problem, last.plan)
            if compiled is None:
                break
            log.debug("narrowing ranges: lemma %d", len(lemmas) + 1)
            solution = search.backend.solve(compiled.emitted.program, deadline, _TOLERANCE)
            search.timings.solver += solution.seconds
            certificate = compiled.certificate(solution)
            with np.errstate(all="ignore"):
                bound = proven_bound(problem, certificate)
            bound -= _MARGIN * max(abs(bound), 1)
            if np.isfinite(bound) and bound > (-state.high if upper else state.low)[factor]:
                lemmas.append(Lemma(factor, upper, bound, certificate))
                state = state.given(factor, upper, bound)
        if len(lemmas) == proven:
            break
        proof = Tightening(np.array([state.cutoff]), state.tangents, tuple(lemmas))
        search.strengthen(state.problem, proof)
        measured = measure(search, last.plan, selection.groups, note=f"{len(lemmas)} ranges")
        if measured is None or measured.mismatch is None:
            break
        last = measured
        progress = (last.solved.bound - before) / (state.cutoff - before)
        if not progress > _NO_PROGRESS:
            break
        stalls = stalls + 1 if progress < _PROGRESS else 0
    return last


def _targets(
    state: Tightened, last: Measured, values: np.ndarray, narrow: np.ndarray
) -> list[tuple[int, bool]]:
    """The ends of ranges to work on: those of the identities that the moments break most."""
    known = state.base.identities
    w, p, q = values[known.members.T]
    products = known.products
    excess = w * last.solved.expected(products).real - p**2 - q**2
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
