"""The bounds that a concave quadratic inequality gives its variables."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from polyopf.certify import checker as exact
from polyopf.model.exact import Terms, rounded
from polyopf.proofs.lemmas.propagation import Bound, propagate
from polyopf.proofs.lemmas.prover import Prover, Row, Term, Unproven

# The ball takes this share of the least eigenvalue...
_BALL_SHARE = 0.9
# ...and this share is left over, to absorb rounding.
_SPARE_SHARE = 0.05
# More variables get only the ball's bounds: each tight one takes an exact factorization.
_MAX_TIGHT_VARIABLES = 60


def bound_by_ellipsoid(prover: Prover, row: Row, bounds: Sequence[Bound]) -> None:
    """First a ball, which needs no ranges; and then, within that, the ellipsoid's own box."""
    terms = prover.terms(row)
    # An irrational coefficient brings the variable of its error, which changes next to nothing.
    letters = sorted({m[0] for m in terms if len(m) == 2 and m[0] == m[1] and rounded(terms[m])})
    place = {letter: k for k, letter in enumerate(letters, 1)}
    form = np.zeros((len(letters) + 1,) * 2)
    for monomial, value in terms.items():
        if len(monomial) <= 2 and all(letter in place for letter in monomial):
            i, j = [0, 0, *(place[letter] for letter in monomial)][-2:]
            form[i, j] -= rounded(value) / 2
            form[j, i] -= rounded(value) / 2
    if not (letters and np.isfinite(form).all() and (form.diagonal()[1:] > 0).all()):
        raise Unproven
    scale = 2.0 ** np.round(-np.log2(form.diagonal()[1:]) / 2)
    matrix = form[1:, 1:] * scale * scale[:, None]
    if (least := np.linalg.eigvalsh(matrix)[0]) <= 0:
        raise Unproven
    inverse = np.linalg.inv(matrix)
    centre = -scale * (inverse @ (scale * form[0, 1:]))
    moves = [list(move) for move in zip(letters, centre.tolist(), scale.tolist(), strict=True)]

    def squares(part: np.ndarray) -> Term:
        values, vectors = np.linalg.eigh(part)
        rows = (vectors * np.sqrt(np.maximum(values, 0))).T.tolist()
        return [1, {"squares": [[[[letter] for letter in letters], rows]]}]

    def derive(weights: np.ndarray, spare: float) -> tuple[Row, float]:
        """`sum(weights u^2) <= height`, in the scaled and centred variables; and that height."""
        parts: list[Terms] = []
        for k in np.flatnonzero(weights):
            offset = {(letters[k],): Fraction(1), (): Fraction(-centre[k])}
            parts.append(exact.real_product([offset] * 2, Fraction(-weights[k] / scale[k] ** 2)))
        claim = exact.total(parts)
        rest = squares(matrix - np.diag(weights + spare))
        found = prover.derive(claim, [row.times(1), rest], {"coordinates": moves})
        height = prover.terms(found).get((), 0) - claim.get((), 0)
        return found, max(rounded(height), np.finfo(float).tiny)

    def ends(k: int, radius: float) -> list[Bound]:
        radius = max(radius * scale[k], 4 * np.spacing(abs(centre[k])))
        return [Bound(letters[k], sign > 0, float(centre[k] + sign * radius)) for sign in (-1, 1)]

    ball, height = derive(np.full(len(letters), _BALL_SHARE * least), _SPARE_SHARE * least)
    radius = np.sqrt(height / (_BALL_SHARE * least))
    propagate(prover, ball, [end for k in range(len(letters)) for end in ends(k, radius)])
    for letter in (
        sorted({bound.letter for bound in bounds}) if len(letters) <= _MAX_TIGHT_VARIABLES else ()
    ):
        k = place[letter] - 1
        slab, height = derive(np.eye(len(letters))[k] / inverse[k, k], 0)
        propagate(prover, slab, ends(k, np.sqrt(height * inverse[k, k])))
