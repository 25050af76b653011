"""Follow a certificate through its splits, its bound tightening and its cutoffs."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import partial
from math import ceil, inf
from typing import Any

import numpy as np

from polyopf.certify import checker as exact
from polyopf.errors import InputError
from polyopf.model import Problem
from polyopf.model.certificate import Certificate, Split, Tightening
from polyopf.model.exact import terms_of
from polyopf.model.reformulation import phase_anchors
from polyopf.presolve.branching import branch, branch_label
from polyopf.presolve.tightening import Tightened
from polyopf.proofs.boxes import Box
from polyopf.proofs.lemmas.boxes import prove_boxes
from polyopf.proofs.lemmas.combination import combine
from polyopf.proofs.lemmas.cuts import Cuts
from polyopf.proofs.lemmas.derivation import Derivation, Goal
from polyopf.proofs.lemmas.prover import Contradiction, Prover, Row, Unproven
from polyopf.proofs.lemmas.ranges import enclosed


def translate(
    prover: Prover,
    derivation: Callable[[], Derivation],
    certificate: Certificate | Split | Box,
    claimed: float = inf,
) -> Any:
    """Write the lemmas, and return their bound: no more than a finite one that is `claimed`."""
    try:
        known = derivation()
        if not isinstance(certificate, Box) and _is_rectangular(certificate):
            anchors = phase_anchors(known.problem)
            for anchor in np.unique(anchors[anchors >= 0]):
                prover.rotate((known.variables[anchors == anchor] + 1).tolist())
        if isinstance(certificate, Box):
            row = prove_boxes(known, certificate)
        else:
            row = _node(known, certificate)
        objective = prover.checker.objective
        claim = objective if claimed == inf else exact.total([objective, {(): Fraction(-claimed)}])
        terms = [row.times(1), known.cost.times(1)]
        prover.derive(claim, terms, as_stated=claimed < inf)
    except Contradiction:
        pass
    except Unproven:
        prover.lemmas.clear()
        return -inf
    return prover.checker.bound()


def constraint_rows(problem: Problem, certificate: Certificate | Split | Box) -> int:
    """How many polynomials the constraints have, in the problem that a certificate is about."""
    if isinstance(certificate, Box):
        return certificate.rows.given.problem.constraints.polynomials.count
    labels: set[str] = set()
    added = 0
    while True:
        tightening = _tightening(certificate)
        if tightening.lemmas:
            certificate, added = tightening.lemmas[0].certificate, 1
        if isinstance(certificate, Certificate):
            steps = certificate.restatement
            added += len(steps.boxes) + len(steps.products) + len(steps.projections)
            return len(certificate.weights) - added - len(labels)
        if certificate.below is None:
            return problem.constraints.polynomials.count
        labels.add(branch_label(certificate.variable, False))
        certificate = certificate.below


def _tightening(certificate: Certificate | Split) -> Tightening:
    return certificate.tightening if isinstance(certificate, Split) else certificate.narrowing


def _is_rectangular(certificate: Certificate | Split | None) -> bool:
    if certificate is None:
        return False
    if any(_is_rectangular(lemma.certificate) for lemma in _tightening(certificate).lemmas):
        return True
    if isinstance(certificate, Split):
        return _is_rectangular(certificate.below) or _is_rectangular(certificate.above)
    return certificate.restatement.rectangular


def _node(known: Derivation, certificate: Certificate | Split | None) -> Row:
    """The goal's target, less the bound that the certificate proves."""
    if certificate is None:
        raise Unproven
    tightening = _tightening(certificate)

    def rest(known: Derivation) -> Row:
        if isinstance(certificate, Split):
            return _split(known, certificate)
        return _leaf(known, certificate)

    if not len(tightening.cutoff):
        return rest(known)
    state = Tightened.of(known.problem, tightening)
    return _under(
        known, state.cutoff, lambda room: rest(_tightened(known, state, tightening, room))
    )


def _under(known: Derivation, cutoff: float, prove: Callable[[Row], Row]) -> Row:
    """Points above a cutoff cost more than it, so only the others need a proof."""
    room = exact.total([{(): Fraction(cutoff)}, exact.scaled(known.goal.target, -1)])
    return known.prover.cases(room, prove, lambda above: above)


def _cutoff_row(known: Derivation, room: Row, tangents: np.ndarray) -> Callable[[], Row]:
    """The cutoff as a constraint of the problem, with the squares' tangents."""

    def derive() -> Row:
        terms = known.goal.lowered(tangents, 0 * tangents, known.problem.squares)
        return known.prover.summed([room.times(1), *terms])

    return partial(known.prover.once, object(), derive)


def _leaf(known: Derivation, certificate: Certificate) -> Row:
    enclosure, none = certificate.enclosure, np.zeros(len(known.goal.squares))

    def prove(room: Row) -> Row:
        bounded = enclosed(known, enclosure, _cutoff_row(known, room, none))
        if not certificate.infeasible:
            bounded.bound_squares()
        return combine(bounded, certificate)

    if not len(enclosure.cutoff):
        return prove(Row(-1))
    if enclosure.cutoff.shape != (1,):
        raise InputError("the cutoff is not one finite number")
    return _under(known, float(enclosure.cutoff[0]), prove)


def _tightened(
    known: Derivation, state: Tightened, tightening: Tightening, room: Row
) -> Derivation:
    """Prove each range under the cutoff, and go on with the cuts of all."""
    cutoff = _cutoff_row(known, room, tightening.tangents)
    factors = known.renamed(state.identities.factors)
    proven: dict[tuple[int, bool], Row] = {}

    def with_cuts(problem: Problem, *more: Callable[[], Row]) -> Derivation:
        chosen, first = state.chosen, known.problem.constraints.polynomials.count
        cuts = problem.constraints.polynomials[first : first + 2 * len(chosen)]
        derived = Cuts(known, state.identities, dict(proven))
        ends = zip(*(part.tolist() for part in state.ends), strict=True)
        rows = derived.rows(cuts, chosen, chosen)
        rows += [partial(derived.end, *end) for end in ends]
        return known.changed(problem, [*rows, *more])

    cited, cases = {lemma.after for lemma in tightening.lemmas}, {}
    for number, lemma in enumerate(tightening.lemmas):
        factor, upper = range(factors.count)[lemma.factor], bool(lemma.upper)
        for key in {-1, number} & cited:
            cases[key] = with_cuts(state.lemma(factor, upper), cutoff)
        if lemma.after not in cases:
            raise Unproven
        target = exact.scaled(terms_of(factors, factor), -1 if upper else 1)
        # The goal stands for the objective, which is all that differs among a case's lemmas.
        task = replace(cases[lemma.after], goal=Goal(target))
        row, state = _node(task, lemma.certificate), state.given(factor, upper, lemma.bound)
        end = -state.high[factor] if upper else state.low[factor]
        claim = exact.total([target, {(): Fraction(-end)}])
        if end <= lemma.bound:
            proven[factor, upper] = known.prover.derive(claim, [row.times(1)], as_stated=True)
    return with_cuts(state.problem)


def _split(known: Derivation, split: Split) -> Row:
    def side(above: bool, assumption: Row) -> Row:
        label = branch_label(split.variable, above)
        labels = known.problem.constraints.labels
        rows = [row for row, own in zip(known.rows, labels, strict=True) if own != label]
        problem = branch(known.problem, split.variable, split.value, above)
        inside = replace(known, problem=problem, rows=[*rows, lambda: assumption])
        return _node(inside, split.above if above else split.below)

    whole = split.variable in known.problem.integers
    value = ceil(split.value) if whole else Fraction(split.value)
    excess = exact.total([{(known.letter(split.variable),): 1, (): -value}])
    return known.prover.cases(excess, partial(side, True), partial(side, False), int(whole))
