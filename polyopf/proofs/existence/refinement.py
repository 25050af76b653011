"""Refine a point beyond floating point, and write the ball around it as a proof."""

from collections.abc import Iterator
from math import ldexp
from typing import Any

import numpy as np
from scipy import sparse

from polyopf.certify.checker import Ball, Checker
from polyopf.proofs.existence.least_squares import LeastSquares
from polyopf.proofs.existence.linearization import Stack
from polyopf.proofs.existence.system import NoProof, System
from polyopf.proofs.files import written, written_terms

# The radius is far under the margin of the inequalities. The centre's rounding is 2^-40 of it, and
# the errors of a case's sines are 2^-50 of it: the least singular value must only be above those.
_RADIUS = 2.0**-50
_BITS = 90
_MAX_OPERATIONS = 2 * 10**8  # of the checker's factorization: about two minutes


def refined_proofs(system: System, stated: Checker, point: np.ndarray) -> Iterator[dict[str, Any]]:
    """Proofs, not yet checked, whose centres take ever more Newton steps on exact residuals.

    The `point` must be near a solution of the system at which its equations are independent.
    """
    rows = system.open_rows()
    equations = {key: row.polynomials[0] for key, row in rows.items() if row.relation == "zero"}
    fixed = [key for key, row in system.rows.items() if row.relation == "norm" and key not in rows]
    point = point.copy()
    point[list(system.images)] = 0  # they are not read, and zeros take no room
    centre = [int(ldexp(x, _BITS)) for z in point.tolist() for x in (z.real, z.imag)]
    proof: dict[str, Any] = {
        "centre": _written_centre(centre, system.kinds),
        "radius": _RADIUS,
        "substitutions": [[k + 1, written_terms(p)] for k, p in sorted(system.images.items())],
        "further": [[relation, [written_terms(p)]] for relation, (p,) in system.further],
        # A norm of constants may be tight, which only its squares can show.
        "squared": sorted([*system.squared, *(constraint for constraint, _ in fixed)]),
        "equations": [],
        "multiples": [
            [*key, [[written(weight), *source] for source, weight in sources.items()]]
            for key, sources in system.implied.items()
            if sources
        ],
    }
    if not equations:
        yield proof
        return
    scales = np.repeat(system.scales, 2)
    jacobian = Stack(list(equations.values()), system.errors).at(point)[1].real
    newton = LeastSquares(jacobian @ sparse.diags_array(scales))
    order, operations = newton.ordering()
    if operations > _MAX_OPERATIONS:
        raise NoProof(f"its {len(order):,} equations would take too long to check")
    proof["equations"] = np.array(list(equations))[order].tolist()
    while True:
        ball = Ball(stated, proof["centre"])
        residuals = [value / below for value, _, below in map(ball.range, equations.values())]
        step = np.nan_to_num(np.ldexp(scales * newton.solve(np.array(residuals))[0], _BITS))
        centre = [x - int(change) for x, change in zip(centre, step.tolist(), strict=True)]
        proof = proof | {"centre": _written_centre(centre, system.kinds)}
        yield proof


def _written_centre(coordinates: list[int], kinds: list[str]) -> list:
    """A point as a file has it, from the two parts of each variable in units of 2^-_BITS."""
    texts = [x and f"{x}/{2**_BITS}" for x in coordinates]  # one denominator deflates best
    parts = zip(texts[::2], texts[1::2], kinds, strict=True)
    return [[x, y] if kind == "complex" else x for x, y, kind in parts]
