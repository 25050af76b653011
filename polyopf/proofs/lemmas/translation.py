"""Write a proof in floating point as lemmas: its tree, its bound tightening and its cutoffs.

Each function that proves a bound returns the row of the goal's target less that bound. It raises
`Contradiction` if there is no point, and `Unproven` if it fails.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from math import inf
from typing import Any

import numpy as np

from polyopf.certify import checker as exact
from polyopf.errors import InputError
from polyopf.model import Problem, letters
from polyopf.model.certificate import Certificate, Tightening
from polyopf.model.reformulation import phase_anchors
from polyopf.presolve.tightening import Tightened
from polyopf.proofs.boxes import Combination
from polyopf.proofs.lemmas.boxes import BoxLemmas, inside, known_end
from polyopf.proofs.lemmas.combination import combine
from polyopf.proofs.lemmas.derivation import Derivation, Goal
from polyopf.proofs.lemmas.prover import Contradiction, Prover, Row, Unproven, both
from polyopf.proofs.lemmas.ranges import enclosed
from polyopf.proofs.lemmas.tightening import tightened
from polyopf.proofs.tree import Subtree, TreeProof, within

_Lazy = Callable[[], Row]
"""Derives a row when it is first needed."""


def translate(
    prover: Prover,
    derivation: Callable[[], Derivation],
    proof: Certificate | TreeProof,
    claimed: float = inf,
) -> Any:
    """Write the lemmas, and return their bound: no more than a finite one that is `claimed`."""
    objective = prover.checker.objective
    claim = objective if claimed == inf else exact.total([objective, {(): Fraction(-claimed)}])
    try:
        known = derivation()
        known = replace(known, goal=replace(known.goal, needed=claimed))
        if any(each.restatement.rectangular for each in _certificates(proof)):
            anchors = phase_anchors(known.problem)
            for anchor in np.unique(anchors[anchors >= 0]):
                prover.rotate((known.variables[anchors == anchor] + 1).tolist())
        if isinstance(proof, TreeProof):
            boxes = partial(_boxes, proof.top, proof.cutoff)
            row = _after_lemmas(known, proof.tightening, boxes)
        else:
            row = _certified(known, proof)
        prover.derive(claim, [row.times(1), known.cost.times(1)], as_stated=claimed < inf)
    except Contradiction:
        if claimed < inf:  # no point is exactly feasible, but the file has the solve's status
            prover.conclude(claim)
    except Unproven:
        prover.lemmas.clear()
        return -inf
    return prover.checker.bound()


def is_about(proof: Certificate | TreeProof, problem: Problem) -> bool:
    """Whether a problem has as many rows as a proof needs, and identities if it tightens those."""
    is_tightened = any(each.lemmas for each in _tightenings(proof))
    has_identities = problem.identities.products.count > 0
    rows = problem.constraints.polynomials.count
    return rows == _constraint_rows(proof) and (has_identities or not is_tightened)


def _constraint_rows(proof: Certificate | TreeProof) -> int:
    """How many polynomials the constraints have, in the problem that a proof is about."""
    if isinstance(proof, TreeProof):
        return proof.problem.constraints.polynomials.count
    if proof.narrowing.lemmas:  # the problem of the first lemma has just the cutoff added
        return _constraint_rows(proof.narrowing.lemmas[0].certificate) - 1
    steps = proof.restatement
    return len(proof.weights) - len(steps.boxes) - len(steps.products) - len(steps.projections)


def _own_certificates(proof: Certificate | TreeProof) -> list[Certificate]:
    """A certificate itself, or those of a tree's leaves."""
    if isinstance(proof, Certificate):
        return [proof]
    return [x.certificate for x in proof.subtrees() if isinstance(x.certificate, Certificate)]


def _tightenings(proof: Certificate | TreeProof) -> Iterator[Tightening]:
    """The bound tightening of a proof and of its nodes."""
    yield from (each.narrowing for each in _own_certificates(proof))
    if isinstance(proof, TreeProof):
        yield from (proof.tightening, *(node.tightening for node in proof.subtrees()))


def _certificates(proof: Certificate | TreeProof) -> Iterator[Certificate]:
    """All certificates in a proof, those of its lemmas included."""
    yield from _own_certificates(proof)
    for tightening in _tightenings(proof):
        for lemma in tightening.lemmas:
            yield from _certificates(lemma.certificate)


def _under_cutoff(
    known: Derivation,
    cutoff: float,
    prove: Callable[[_Lazy], Row],
    tangents: np.ndarray | None = None,
) -> Row:
    """Points above a cutoff cost more than it, so only the others need a proof.

    `prove` gets the cutoff as a constraint, with the objective's squares lowered to `tangents`.
    """
    zeros = np.zeros(len(known.goal.squares))

    def no_cutoff() -> Row:
        raise Unproven

    def below(slack: Row) -> Row:
        def derive() -> Row:
            at = zeros if tangents is None else tangents
            terms = known.goal.lowered(at, zeros, known.problem.squares)
            return known.prover.summed([slack.times(1), *terms])

        return prove(partial(known.prover.once, object(), derive))

    if cutoff == inf:
        return prove(no_cutoff)
    slack = exact.total([{(): Fraction(cutoff)}, exact.scaled(known.goal.target, -1)])
    return known.prover.cases(slack, below, lambda above: above)


def _certified(known: Derivation, certificate: Certificate) -> Row:
    """Prove what a certificate proves, after the lemmas that it cites."""
    enclosure = certificate.enclosure
    if enclosure.cutoff.shape not in ((0,), (1,)):
        raise InputError("the cutoff is not one finite number")

    def prove(known: Derivation, cutoff: _Lazy) -> Row:
        bounded = enclosed(known, enclosure, cutoff)
        if not certificate.infeasible:
            bounded.bound_squares()
        return combine(bounded, certificate)

    def rest(known: Derivation) -> Row:
        return _under_cutoff(known, float(enclosure.cutoff.min(initial=inf)), partial(prove, known))

    return _after_lemmas(known, certificate.narrowing, rest, certificate)


def _after_lemmas(
    known: Derivation,
    tightening: Tightening,
    rest: Callable[[Derivation], Row],
    following: Certificate | None = None,
) -> Row:
    """Prove the lemmas of bound tightening, and then the `rest` for the problem with their cuts.

    If the rest is just one certificate, that is `following`.
    """
    if not len(tightening.cutoff):
        return rest(known)
    state = Tightened.of(known.problem, tightening)

    def prove(cutoff: _Lazy) -> Row:
        return rest(tightened(known, state, tightening, cutoff, _certified, following))

    return _under_cutoff(known, state.cutoff, prove, tightening.tangents)


def _boxes(top: Subtree, level: float, known: Derivation) -> Row:
    """Prove the bound of a subtree, whose boxes may assume that the cost is at most `level`."""
    # Boxes take these rows for granted. One that a reduction made is no line until it is asked for.
    for constraint in top.box.given.bounding:
        with suppress(Unproven):
            known.rows[constraint]()
    return _under_cutoff(known, level, lambda cutoff: _subtree(known, top, level, cutoff))


def _subtree(known: Derivation, node: Subtree, level: float, cutoff: _Lazy) -> Row:
    """Prove a node's cuts, and then its certificate or both its children."""
    lemmas = BoxLemmas(known, node.box.given, cutoff)
    lemmas.narrow(node.box)
    if isinstance(node.certificate, Combination):
        return lemmas.bound(node.certificate)
    rows = [
        partial(known.prover.once, object(), partial(known_end, known, *x)) for x in node.limits
    ]
    known = known.changed(within(known.problem, node.limits), rows)
    if node.certificate is not None:
        return _certified(known, node.certificate)
    if not node.children:
        raise Unproven
    if node.value is None:
        return _at_ends(known, node, level)
    claim = inside(known, node.variable, True, node.value)

    def split(known: Derivation) -> Row:
        below, above = node.children
        return known.prover.cases(
            claim,
            lambda _: _subtree(known, below, level, cutoff),
            lambda _: _subtree(known, above, level, cutoff),
        )

    return _after_lemmas(known, node.tightening, split)


def _at_ends(known: Derivation, node: Subtree, level: float) -> Row:
    """A concave cost is above its chord, whose ends are bounded by the two children."""
    prover = known.prover
    variable = node.variable
    x = known.letter(variable)
    cost = exact.total([prover.terms(known.cost), known.goal.target])
    lower = Fraction(node.box.lower[variable])
    upper = Fraction(node.box.upper[variable])
    bounds = []
    for end, child in zip((lower, upper), node.children, strict=True):
        variables = known.variables.copy()
        variables[variable] = letters.variable(prover.define({(): end})[0])
        parts = ({tuple(k for k in m if k != x): c * end ** m.count(x)} for m, c in cost.items())
        letter, definition = prover.define(exact.total(parts))
        goal = Goal({(letter,): 1}, [definition.times(-1)])
        bound = _boxes(
            child, level, replace(known, variables=variables, cost=definition, goal=goal)
        )
        bounds.append(prover.summed([bound.times(1), definition.times(1)]))
    from_lower = known_end(known, variable, False, lower)
    from_upper = known_end(known, variable, True, upper)
    chord = [
        both(bounds[0], from_upper, 1 / (upper - lower)),
        both(bounds[1], from_lower, 1 / (upper - lower)),
        both(from_lower, from_upper, -cost.get((x, x), 0)),
    ]
    return prover.derive(known.goal.target, [*chord, known.cost.times(-1)])
