"""The lemmas of bound tightening. Each is shortened, and left out if the bound does not need it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from polyopf.certify import checker as exact
from polyopf.model import Problem
from polyopf.model.certificate import Certificate, Lemma, Tightening
from polyopf.model.exact import terms_of
from polyopf.presolve.tightening import Tightened
from polyopf.proofs.lemmas.combination import combine_shortened
from polyopf.proofs.lemmas.cuts import Cuts
from polyopf.proofs.lemmas.derivation import Derivation, Goal
from polyopf.proofs.lemmas.prover import Row, Unproven
from polyopf.proofs.sharing import shared_map
from polyopf.proofs.shortening import Shortened, shortened

End = tuple[int, bool]
"""A factor of the identities, and whether its upper end is meant."""


def tightened(
    known: Derivation,
    start: Tightened,
    tightening: Tightening,
    cutoff: Callable[[], Row],
    certified: Callable[[Derivation, Certificate], Row],
    following: Certificate | None,
) -> Derivation:
    """Prove the ranges under the cutoff, and return the derivation with the cuts of all.

    `certified` proves a certificate that has no shorter form. If just one certificate is
    `following`, only the ranges that it rests on are proven.
    """
    prover = known.prover
    lemmas = [
        replace(lemma, upper=bool(lemma.upper), after=k if lemma.after == -1 else lemma.after)
        for k, lemma in enumerate(tightening.lemmas)
    ]
    if not all(0 <= lemma.after <= k for k, lemma in enumerate(lemmas)):
        raise Unproven
    states, claims = _replayed(start, lemmas)
    shorts: Sequence[Shortened | None] = [None] * len(lemmas)
    if np.isfinite(known.goal.needed):
        tell = partial(prover.progress.tell, "%d of %d ranges are shortened")
        shorts = shared_map(partial(_shortened, states), lemmas, prover.threads, tell)
    last = states[len(lemmas)]
    final = None
    if lemmas and following and (following.sums.constraint < 0).all():  # localizers cite all cuts
        final = _plain_shortened(last.problem, following, known.goal.needed)
    # A short form that fails is written in full, and may then cite any range.
    needed = _needed(states, lemmas, [*shorts, final]) if prover.trusting else range(len(lemmas))

    factors = known.renamed(start.identities.factors)
    proven: dict[End, Row] = {}
    cases = {}
    for k, (lemma, short, end) in enumerate(zip(lemmas, shorts, claims, strict=True)):
        if k in states:
            cases[k] = _with_cuts(known, states[k], states[k].lemma(0, False), proven, cutoff)
        if k not in needed:
            continue
        target = exact.scaled(terms_of(factors, lemma.factor), -1 if lemma.upper else 1)
        # The goal stands for the objective, which is all that differs among a case's lemmas.
        case = replace(cases[lemma.after], goal=Goal(target))
        row = short and combine_shortened(case, short)
        if not row or end < lemma.bound:
            row = row or certified(case, lemma.certificate)
            claim = exact.total([target, {(): Fraction(-end)}])
            row = prover.derive(claim, [row.times(1)], as_stated=True)
        if end <= lemma.bound:
            proven[lemma.factor, lemma.upper] = row
    return _with_cuts(known, last, last.problem, proven)


def _replayed(state: Tightened, lemmas: list[Lemma]) -> tuple[dict[int, Tightened], list[float]]:
    """The ranges after each number of lemmas that is cited, and the bound kept of each lemma."""
    cited = {lemma.after for lemma in lemmas}
    states = {}
    claims = []
    for k, lemma in enumerate(lemmas):
        if k in cited:
            states[k] = state
        state = state.given(range(len(state.low))[lemma.factor], lemma.upper, lemma.bound)
        claims.append(float((-state.high if lemma.upper else state.low)[lemma.factor]))
    return states | {len(lemmas): state}, claims


def _shortened(states: dict[int, Tightened], lemma: Lemma) -> Shortened | None:
    problem = states[lemma.after].lemma(lemma.factor, lemma.upper)
    return _plain_shortened(problem, lemma.certificate, lemma.bound)


def _plain_shortened(problem: Problem, certificate: Certificate, needed: float) -> Shortened | None:
    """The short form of a certificate that rests on nothing but its problem's rows and bounds."""
    is_plain = not len(certificate.enclosure.cutoff) + len(certificate.enclosure.variables)
    return shortened(problem, certificate, needed) if is_plain else None


def _needed(
    states: dict[int, Tightened], lemmas: list[Lemma], shorts: Sequence[Shortened | None]
) -> set[int]:
    """The lemmas that the last of the `shorts` cites, those that they cite, and so on.

    The others are those of the lemmas. What has no short form is taken to cite every range.
    """
    latest: dict[End, int] = {}
    sources = {len(lemmas): latest}
    for k, lemma in enumerate(lemmas):
        if k in states:
            sources[k] = dict(latest)
        latest[lemma.factor, lemma.upper] = k
    afters = [*(lemma.after for lemma in lemmas), len(lemmas)]
    needed = {len(lemmas)}
    for k, short in reversed(list(enumerate(shorts))):
        if k in needed:
            known = sources[afters[k]]
            ends = _cited_ends(states[afters[k]], short.certificate) if short else known
            needed |= {known[end] for end in ends if end in known}
    return needed


def _cited_ends(state: Tightened, certificate: Certificate) -> list[End]:
    """The ends of ranges from which the rows follow that a certificate under `state` cites."""
    chosen = np.tile(state.chosen, 2)
    factor, upper = state.ends
    base = state.base.constraints
    rows = np.flatnonzero(certificate.weights) - base.polynomials.count
    steps = certificate.restatement
    others = [certificate.sums.constraint, steps.products.ravel(), steps.projections[:, :1].ravel()]
    cited = np.append(rows, np.concatenate(others) - len(base))
    members = state.identities.members[chosen[np.isin(np.arange(len(chosen)), cited)]]
    own = np.isin(len(chosen) + np.arange(len(factor)), cited)
    ends = list(zip(factor[own].tolist(), upper[own].tolist(), strict=True))
    return ends + [(each, side) for each in members.ravel().tolist() for side in (False, True)]


def _with_cuts(
    known: Derivation,
    state: Tightened,
    problem: Problem,
    proven: dict[End, Row],
    *more: Callable[[], Row],
) -> Derivation:
    """The derivation of a problem that has the cuts and the ends of `state`, and `more` rows."""
    chosen = state.chosen
    first = known.problem.constraints.polynomials.count
    cuts = problem.constraints.polynomials[first : first + 2 * len(chosen)]
    derived = Cuts(known, state.identities, dict(proven))
    ends = zip(*(part.tolist() for part in state.ends), strict=True)
    rows = derived.rows(cuts, chosen, chosen)
    rows += [partial(derived.end, *end) for end in ends]
    return known.changed(problem, [*rows, *more])
