"""Run the exact checker on a certificate, and confirm that its problem is the user's."""

import json
import os
import zipfile
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from polyopf.certify import checker
from polyopf.errors import InputError, TooLargeError, printable
from polyopf.machine import available_cores, collecting_rarely
from polyopf.model.tolerances import GAP_FLOOR
from polyopf.proofs.existence.conditions import unmet_condition
from polyopf.proofs.files import Header, Proof, written_problem
from polyopf.proofs.sharing import in_background
from polyopf.proofs.statement import Statement
from polyopf.proofs.subject import Subject
from polyopf.proofs.writing import MISFIT, exact_lemmas, exact_points, is_reached

SCHEMA = "polyopf.verification/1"

_REASON_LENGTH = 300  # characters: the text is the file's own
_MAX_SHARES = 8  # each process holds the whole problem
_ITEMS_PER_ROW = 16  # of JSON, for a variable or a polynomial: its name or label, and brackets


@dataclass(frozen=True)
class Verification:
    """Every figure is recomputed. `faults` has a sentence for each claim that they do not reach.

    `status` is what is left of the claimed one, and `options` are those that defined the problem. A
    maximization has `upper_bound`. The record is true when there are no faults.

    Some exactly feasible point costs at most `proven_upper_bound`; or, in a maximization, has at
    least the value `proven_lower_bound`. If that is not shown, `unproven_reason` says why.
    """

    status: str
    value: float | None
    lower_bound: float | None
    upper_bound: float | None
    gap: float | None
    max_violation: float | None
    options: dict[str, Any]
    faults: list[str]
    proven_upper_bound: float | None = None
    proven_lower_bound: float | None = None
    unproven_reason: str | None = None

    @property
    def verified(self) -> bool:
        return not self.faults

    def __bool__(self) -> bool:
        return self.verified

    def to_dict(self) -> dict[str, Any]:
        return {"schema": SCHEMA, "verified": self.verified, **asdict(self)}


@collecting_rarely()
def verify_file(
    subject: Subject,
    path: str | os.PathLike[str],
    header: Header,
    objection: Callable[[list[list]], str | None] = lambda points: None,
    annex_items: float = 0,
) -> Verification:
    """Check a certificate of version 2 or 3 against the subject's statement.

    `objection` may give a fault of the file's points that the statement cannot show. They then
    count for nothing, and the verdict is on the bound alone. The file's problem may have
    `annex_items` beside those of the statement.
    """
    statement = subject.statement
    claims = header.claims
    faults = []
    found = None
    most = checker.FREE_ITEMS + 2 * _items(statement) + annex_items
    try:
        with checker.opened(os.path.expanduser(path), most) as (_, stated, points, lemmas):
            if (difference := statement.difference(stated)) is not None:
                statement = statement.in_order_of(stated.names)
                difference = statement.difference(stated)
            if statement.fits(stated):
                if difference is not None:
                    # The lemmas are of no use, but the points may be.
                    faults.append(
                        f"the certificate is for another problem: it differs in {difference}"
                    )
                    stated = checker.Checker(written_problem(statement))
                    lemmas = iter(())
                if fault := objection(points):
                    faults.append(fault)
                    claims = claims | {"value": None}
                    points = []
                stated.names = [name for name, _ in statement.variables]  # they mark the errors
                if subject.relaxation:
                    stated.existence = {"reason": subject.relaxation}
                others = _other_shares(os.path.expanduser(path)) if difference is None else []
                stated.share = 0, 1 + len(others)
                with in_background(others) as shares:
                    found = checker.check(stated, claims, points, lemmas, shares)
                _confirm_existence(statement, stated, found)
    except checker.Invalid as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    except MemoryError:
        raise TooLargeError(f"{os.fspath(path)}: {checker.OUT_OF_MEMORY}") from None
    if found is None:
        raise InputError(MISFIT)
    found["faults"] = faults + found["faults"]
    if statement is not subject.statement:
        place = {name: k for k, (name, _) in enumerate(statement.variables)}
        order = [place[name] for name, _ in subject.statement.variables]
        points = [[point[k] for k in order] for point in points]
    return _verification(subject, found, points, dict(header.options))


def _other_shares(path: str) -> list[Callable[[], tuple[Any, list[str]]]]:
    """A check of each share of a file's claims but the first. Short lemmas have no such shares."""
    with zipfile.ZipFile(path) as archive:
        size = archive.getinfo(checker.PARTS[3]).compress_size
    count = min(1 + size // checker.BYTES_PER_PROCESS, available_cores(), _MAX_SHARES)
    return [partial(checker.prove_share, path, count, share) for share in range(1, count)]


def _confirm_existence(statement: Statement, stated: checker.Checker, found: dict) -> None:
    """Withdraw the checker's proven value from its findings, unless it holds for the user too."""
    if reason := found["unproven_reason"]:
        found["unproven_reason"] = printable(str(reason)[:_REASON_LENGTH])
    elif label := unmet_condition(statement, stated):
        fault = f"the existence proof does not show that its point has the true {label}"
        found["faults"].append(fault)
        found |= {"proven_upper_bound": None, "proven_lower_bound": None, "unproven_reason": fault}


def _items(statement: Statement) -> int:
    """About how many items of JSON a statement is written with."""
    rows = [statement.objective, *(p for line in statement.constraints for p in line.polynomials)]
    in_terms = sum(sum(map(len, terms)) + 2 * len(terms) for terms in rows)
    return in_terms + _ITEMS_PER_ROW * (len(rows) + len(statement.variables))


def verify_evidence(subject: Subject, proof: Proof) -> Verification:
    """Write multipliers in floating point as lemmas of the user's problem, and check those."""
    problem = written_problem(subject.statement)
    claims = proof.claims
    points = exact_points(subject, proof.points)
    lemmas, bound = exact_lemmas(subject, proof)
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
        cost = costs[np.abs(costs - value).argmin()]
        worst = violations.max()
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
