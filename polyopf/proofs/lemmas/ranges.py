"""Prove the bounds that `presolve` derives, by following its steps."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np

from polyopf.model import Relation
from polyopf.model.certificate import Enclosure
from polyopf.presolve.bounds import Step, derive_bounds
from polyopf.presolve.enclosure import linear_constraints, sublevel, within_faces
from polyopf.proofs.lemmas.derivation import Derivation
from polyopf.proofs.lemmas.ellipsoids import bound_by_ellipsoid
from polyopf.proofs.lemmas.propagation import Bound, is_known, propagate
from polyopf.proofs.lemmas.prover import Row, Unproven, both


def enclosed(known: Derivation, enclosure: Enclosure, cutoff: Callable[[], Row]) -> Derivation:
    """With the bounds of `derive_bounds(enclose(...))`. `cutoff` derives that constraint."""
    problem = known.problem
    steps: list[Step] = []
    if len(enclosure.cutoff) or len(enclosure.variables):
        below = sublevel(problem, enclosure.cutoff, steps)
        under = known.changed(below, [cutoff] * len(enclosure.cutoff))
        _follow(under, steps)
        if len(enclosure.variables):
            faced = within_faces(below, enclosure)
            if faced is not below:
                with suppress(Unproven):
                    _bound_by_faces(under, enclosure)
            below = derive_bounds(faced, again=True, steps=(steps := []))
            _follow(under, steps)
        problem = replace(problem, variables=below.variables)
    known = replace(known, problem=derive_bounds(problem, steps=(steps := [])))
    _follow(known, steps)
    return known


def _follow(known: Derivation, steps: Sequence[Step]) -> None:
    """A bound that cannot be proven is left out, and the lemmas that need it prove less."""
    prover = known.prover
    for step in steps:
        wanted: dict[tuple[int, ...], list[Bound]] = {}
        seen = set()
        columns = (
            step.sources.tolist(),
            step.variable.tolist(),
            step.lower.tolist(),
            step.upper.tolist(),
        )
        for source, variable, *ends in zip(*columns, strict=True):
            for upper, end in zip((False, True), ends, strict=True):
                bound = Bound(known.letter(variable), upper, end)
                if np.isfinite(end) and bound not in seen and not is_known(prover, bound):
                    wanted.setdefault(tuple(source), []).append(bound)
                seen.add(bound)
            prover.check_ranges(bound.monomial)
        for source, bounds in wanted.items():
            with suppress(Unproven):
                row = _consequence(known, *source)
                (bound_by_ellipsoid if step.is_ellipsoid else propagate)(prover, row, bounds)


def _consequence(known: Derivation, constraint: int, i: int, j: int, sign: int) -> Row:
    """The row of `Consequences` with this source."""
    constraints = known.problem.constraints
    row = known.rows[constraint]()
    relation = constraints.relation[constraint]
    if relation in (Relation.ZERO, Relation.NONNEGATIVE):
        return Row(row.line, sign * row.scale)
    factor: dict | int
    if relation == Relation.NORM:
        weights = [1] + [sign * (k == i) for k in range(1, constraints.sizes[constraint])]
        factor = {"norm": row.line, "weights": weights} if sign else row.line
    elif sign:
        entries = ({j: sign} | {i: 1}).get
        vector = [[[entries(k, 0)]] for k in range(constraints.sides[constraint])]
        factor = {"matrix": row.line, "vector": vector}
    else:
        factor = {"matrix": row.line, "minor": [i, j]}
    return known.prover.once((row.line, i, j, sign), lambda: known.prover.summed([[1, factor]]))


def _bound_by_faces(known: Derivation, enclosure: Enclosure) -> None:
    """Each sum of half-spaces bounds one variable, but for slight slopes in the others."""
    prover = known.prover
    constraints = known.problem.constraints
    variables = known.problem.variables
    linear = linear_constraints(constraints)
    rows: list[Row | None] = [known.rows[i]() for i in np.flatnonzero(linear).tolist()]
    for i in np.flatnonzero(linear & (constraints.relation == Relation.ZERO)).tolist():
        rows.append(_consequence(known, i, 0, 0, -1))
    for upper, ends in ((False, variables.lower), (True, variables.upper)):
        for i in np.flatnonzero(np.isfinite(ends) & ~variables.is_complex).tolist():
            found = prover.bound((known.letter(i),), upper)
            rows.append(found[0] if found else None)
    faces = [
        prover.summed([row.times(w) for row, w in zip(rows, weights, strict=True) if w and row])
        for weights in enclosure.weights.tolist()
    ]
    letters = [known.letter(i) for i in enclosure.variables]
    if any(len(prover.terms(face).keys() - {()}) > 1 for face in faces):
        # The products of opposite faces add up to an ellipsoid, which makes the slopes harmless.
        pairs = zip(faces, faces[len(letters) :], strict=False)
        bound_by_ellipsoid(prover, prover.summed([both(*pair) for pair in pairs]), [])
    for k, face in enumerate(faces):
        letter = letters[k % len(letters)]
        sign = -1 if k < len(letters) else 1
        slope = Fraction(sign * prover.terms(face).get((letter,), 0))
        if slope > 0:
            prover.derive({(letter,): sign}, [face.times(1 / slope)])
            prover.check_ranges((letter,))
