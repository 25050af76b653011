"""Run the exact checker on a certificate, and confirm that its problem is the user's."""

import json
import os
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from polyopf.certify import checker
from polyopf.errors import InputError
from polyopf.model.tolerances import GAP_FLOOR
from polyopf.proofs.files import Header, Proof, written_problem
from polyopf.proofs.subject import Subject
from polyopf.proofs.writing import MISFIT, exact_lemmas, exact_points, is_reached

SCHEMA = "polyopf.verification/1"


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


def verify_file(subject: Subject, path: str | os.PathLike[str], header: Header) -> Verification:
    statement, found = subject.statement, None
    try:
        with checker.opened(os.path.expanduser(path)) as (_, stated, points, lemmas):
            if (difference := statement.difference(stated)) is None:
                found = checker.check(stated, header.claims, points, lemmas)
            elif statement.fits(stated):  # the lemmas are of no use, but the points may be
                own = checker.Checker(written_problem(statement))
                found = checker.check(own, header.claims, points, [])
                cause = f"the certificate is for another problem: it differs in {difference}"
                found["faults"].insert(0, cause)
    except checker.Invalid as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    if found is None:
        raise InputError(MISFIT)
    return _verification(subject, found, points, dict(header.options))


def verify_evidence(subject: Subject, proof: Proof) -> Verification:
    """Write multipliers in floating point as lemmas of the user's problem, and check those."""
    problem, claims = written_problem(subject.statement), proof.claims
    points = exact_points(subject, proof.points)
    lemmas, bound = exact_lemmas(subject, problem, proof)
    if claims.lower_bound is not None and is_reached(claims, bound):
        claims = replace(claims, lower_bound=min(claims.lower_bound, bound))
    found = checker.check(checker.Checker(problem), asdict(claims), points, map(json.loads, lemmas))
    return _verification(subject, found, points, dict(proof.options))


def _verification(
    subject: Subject, found: dict[str, Any], points: list[list], options: dict[str, Any]
) -> Verification:
    """The checker's findings, and what the front end's own judge says of the points."""
    del found["verified"]
    judged = []
    for point in points if subject.judge and found["status"] in ("optimal", "feasible") else ():
        parts = [x if isinstance(x, list) else [x, 0] for x in point]
        values = [[checker.to_float(checker.number(x)) for x in pair] for pair in parts]
        with np.errstate(all="ignore"):
            judged.append(subject.judge(np.array(values, float) @ [1, 1j]))  # type: ignore[misc]
    if judged:
        costs, violations = np.transpose(judged)
        value = np.nan if found["value"] is None else found["value"]
        cost, worst = costs[np.abs(costs - value).argmin()], violations.max()
        found["max_violation"] = checker.to_float(max(worst, found["max_violation"]))
        if not worst <= checker.FEASIBILITY:
            cause = f"the point is not feasible: it breaks a constraint by {worst:.3g}"
        elif not abs(cost - value) <= checker.ROUNDING * max(abs(value), GAP_FLOOR):
            cause = f"the point's value is {cost:.12g}, not {value:.12g}"
        else:
            return Verification(**found, options=options)
        found["status"] = "failed" if found["lower_bound"] is None else "bound_only"
        found["faults"].append(cause)
    return Verification(**found, options=options)
