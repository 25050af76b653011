"""Hold a proof's claims against what its points and multipliers show. No solver is involved."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from polyopf.errors import InputError, TooLargeError
from polyopf.machine import free_memory
from polyopf.model import Problem
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate, Split
from polyopf.model.tolerances import FEASIBILITY, GAP_FLOOR, relative_gap
from polyopf.proofs.files import Claims, Proof
from polyopf.proofs.remainder import proven_bound

SCHEMA = "polyopf.verification/1"

MACHINE_ROUNDING = 1e-9
"""By this share a figure may miss its claim: libraries and processors round differently."""

_BYTES_PER_PRODUCT = 100  # of two terms, with its indices, while the checker expands it
_MISFIT = "the certificate does not fit this problem"


@dataclass(frozen=True)
class Verification:
    """Every figure is recomputed. `faults` has a sentence for each claim that they do not reach.

    `status` is what is left of the claimed one, and `options` are those that defined the problem. A
    maximization has `upper_bound`. The record is true when there are no faults.
    """

    status: str
    value: float | None
    lower_bound: float | None
    upper_bound: float | None
    gap: float | None
    max_violation: float | None
    options: dict[str, Any]
    faults: list[str]

    @property
    def verified(self) -> bool:
        return not self.faults

    def __bool__(self) -> bool:
        return self.verified

    def to_dict(self) -> dict[str, Any]:
        return {"schema": SCHEMA, "verified": self.verified, **asdict(self)}


def check_proof(
    proof: Proof,
    width: int,
    judge: Callable[[np.ndarray], tuple[float, float]],
    problems: Iterable[Problem],
    maximize: bool = False,
) -> Verification:
    """`judge` gives the value and the violation of a point with `width` entries.

    The multipliers are for the first of `problems` that they fit; all have the same optimum.
    With `maximize`, the user's objective is the negative of theirs.
    """
    if len(proof.points) and proof.points.shape[1] != width:
        raise InputError(f"{_MISFIT}: its point has {proof.points.shape[1]} entries, not {width}")
    with np.errstate(all="ignore"):
        judged = np.array([judge(point) for point in proof.points]).reshape(-1, 2)
        bound = -np.inf if proof.certificate is None else _bound(problems, proof.certificate)
    judged[~np.isfinite(judged).all(axis=1)] = np.inf
    # All points must be feasible, and one of them must have the claimed value.
    value = min(judged[:, 0], key=lambda x: abs(x - proof.claims.value), default=np.inf)
    violation = judged[:, 1].max(initial=-np.inf)
    feasible = 0 <= violation <= FEASIBILITY + MACHINE_ROUNDING
    if feasible:
        bound = min(bound, value)  # a point that uses its tolerance can be under the optimum
        gap = relative_gap(value, bound)
        closed = proof.claims.status == "optimal" and gap <= proof.claims.gap + MACHINE_ROUNDING
        status = "optimal" if closed else "feasible"
    else:
        gap, status = np.inf, {np.inf: "infeasible", -np.inf: "failed"}.get(bound, "bound_only")
    sign = -1 if maximize else 1
    found = Verification(
        status=status,
        value=_finite(sign * value),
        lower_bound=None if maximize else _finite(bound),
        upper_bound=_finite(-bound) if maximize else None,
        gap=_finite(gap),
        max_violation=_finite(violation),
        options=dict(proof.options),
        faults=[],
    )
    return replace(found, faults=list(_faults(proof.claims, status, value, violation, bound, sign)))


def _faults(
    claims: Claims, status: str, value: float, violation: float, bound: float, sign: int
) -> Iterator[str]:
    def misses(claim: float, by: float) -> bool:
        return by > MACHINE_ROUNDING * max(abs(claim), GAP_FLOOR)

    if claims.value is not None and status not in ("optimal", "feasible"):
        yield f"the point is not feasible: it breaks a constraint by {violation:.3g}"
    if claims.value is not None and misses(claims.value, abs(value - claims.value)):
        yield f"the point's value is {sign * value:.12g}, not {sign * claims.value:.12g}"
    if claims.lower_bound is not None and misses(claims.lower_bound, claims.lower_bound - bound):
        proven = f"only {sign * bound:.12g}" if np.isfinite(bound) else "no bound"
        yield f"the multipliers prove {proven}, where {sign * claims.lower_bound:.12g} is claimed"
    elif (claims.status, status) == ("optimal", "feasible"):
        yield f"the gap is {relative_gap(value, bound):.3g}, above the claimed {claims.gap:.3g}"
    if claims.status == "infeasible" and status != "infeasible":
        yield "the multipliers do not prove that the problem is infeasible"


def _bound(problems: Iterable[Problem], certificate: Certificate | Split) -> float:
    if isinstance(certificate, Certificate):
        for part in (certificate, *(lemma.certificate for lemma in certificate.narrowing.lemmas)):
            _check_sizes(part)
    for problem in problems:
        # Indices for another problem fail as IndexError, and lengths as ValueError.
        with suppress(IndexError, ValueError):
            bound = proven_bound(problem, certificate)
            return -np.inf if np.isnan(bound) else bound
    raise InputError(_MISFIT)


def _check_sizes(certificate: Certificate) -> None:
    """Lengths that NumPy would broadcast, and squares too large to expand."""
    sums, roots = certificate.sums, certificate.sums.roots
    lengths = {roots.count, len(sums.constraint), len(sums.component), len(sums.square)}
    if len(lengths) > 1 or certificate.ideal.count != len(certificate.ideal_constraint):
        raise InputError("the certificate's lists differ in length")
    # Each monomial is multiplied with at least all the terms of its longest root.
    place, index = mono.number(roots.monomials, sums.constraint[roots.row] + 1)
    longest = np.zeros(len(place))
    np.maximum.at(longest, index, roots.sizes[roots.row])
    if (needed := _BYTES_PER_PRODUCT * longest.sum()) > free_memory():
        raise TooLargeError(f"the certificate needs {needed / 1e9:,.1f} GB of memory to be checked")


def _finite(value: float) -> float | None:
    return float(value) + 0.0 if np.isfinite(value) else None
