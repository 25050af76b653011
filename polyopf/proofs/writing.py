"""From a search's evidence in floating point to an exact certificate."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

import numpy as np

from polyopf.certify.checker import Invalid, to_float
from polyopf.errors import InputError
from polyopf.machine import collecting_rarely
from polyopf.model import Problem
from polyopf.model.tolerances import GAP_FLOOR, relative_gap
from polyopf.proofs.existence.finding import existence_proof
from polyopf.proofs.files import Claims, Lemmas, Proof, write_file, written_problem
from polyopf.proofs.lemmas.postponing import all_follow
from polyopf.proofs.lemmas.prover import Contradiction, Prover, Unproven
from polyopf.proofs.lemmas.translation import is_about, translate
from polyopf.proofs.sharing import Progress, in_background, is_worth_a_process
from polyopf.proofs.statement import Statement
from polyopf.proofs.subject import Subject

MISFIT = "the certificate does not fit this problem"

MACHINE_ROUNDING = 1e-9
"""By this share a bound in floating point may be above the exact one of the same multipliers."""

_SAME_GAP = 1e-6  # by which a gap may grow, and `optimal` still be claimed with the new one
_EXISTENCE_SECONDS_PER_ROW = 1.5e-4  # as on case2869pegase

log = logging.getLogger("polyopf")


@collecting_rarely()
def write_certificate(subject: Subject, proof: Proof, path: str | os.PathLike[str]) -> None:
    """The file claims no more than its lemmas prove, and a warning tells if that is less."""
    if proof.claims.status == "failed":
        raise InputError(f"cannot write {os.fspath(path)}: there is neither a point nor a bound")
    claims = proof.claims
    claimed = inf if claims.lower_bound is None else claims.lower_bound
    points = exact_points(subject, proof.points)
    seconds = _EXISTENCE_SECONDS_PER_ROW * len(subject.statement.constraints)
    is_long = proof.threads > 1 and is_worth_a_process(seconds)
    with in_background([partial(existence_part, subject, proof)], is_long) as existence_parts:
        problem = written_problem(subject.statement)
        lemmas, bound = exact_lemmas(subject, proof, claimed)
        (existence,) = existence_parts
    if claims.status == "infeasible" and bound < inf:
        raise InputError(f"cannot write {os.fspath(path)}: infeasibility has no exact proof")
    if bound < claimed < inf:
        if not is_reached(claims, bound):
            sign = -1 if subject.statement.maximize else 1
            proven = f"only {sign * bound:.10g}" if bound > -inf else "no bound"
            log.warning("warning: in exact arithmetic, the certificate proves %s", proven)
        if (claims := lowered(claims, bound)).status == "failed":
            raise InputError(f"cannot write {os.fspath(path)}: the bound has no exact proof")
    write_file(path, replace(proof, claims=claims), problem, points, lemmas, existence)


def existence_part(subject: Subject, proof: Proof) -> dict[str, Any]:
    """The proof that a feasible point exists near the first point, or the reason for none."""
    if not len(proof.points):
        return {"reason": "the solve found no point"}
    if subject.relaxation:
        return {"reason": subject.relaxation}
    with np.errstate(all="ignore"):
        point = np.nan_to_num(np.array(subject.completed(proof.points[0]), complex))
    return existence_proof(subject.statement, point)


def checked_lemmas(problem: Problem, derive: Callable[[Prover], Any]) -> Lemmas:
    """What a function derives of a problem as it is stated. Its last line bounds the objective."""
    prover = Prover(Statement.of(problem))
    try:
        with suppress(Contradiction):
            derive(prover)
        bound = prover.checker.bound()
    except (Unproven, Invalid):
        return Lemmas([], -inf)
    below = inf if bound == inf else to_float(bound, -inf)
    return Lemmas(prover.lemmas, -inf if below is None else below)


def is_reached(claims: Claims, bound: float) -> bool:
    """Whether a bound is the claimed one but for rounding, or better."""
    claimed = claims.lower_bound
    return claimed is None or claimed - bound <= MACHINE_ROUNDING * max(abs(claimed), GAP_FLOOR)


def lowered(claims: Claims, bound: float) -> Claims:
    """The claims that go with a lesser bound."""
    claims = replace(claims, lower_bound=bound if bound > -inf else None)
    if claims.value is None:
        return claims if bound > -inf else replace(claims, status="failed")
    if (gap := relative_gap(claims.value, bound)) > claims.gap + _SAME_GAP:
        return replace(claims, status="feasible")
    return replace(claims, gap=max(claims.gap, gap))


def exact_points(subject: Subject, points: np.ndarray) -> list[list]:
    """The points as a file has them: in the statement's variables, complex values as pairs."""
    if len(points) and points.shape[1] != subject.width:
        raise InputError(f"{MISFIT}: its point has {points.shape[1]} entries, not {subject.width}")
    kinds = [kind for _, kind in subject.statement.variables]
    with np.errstate(all="ignore"):
        rows = [np.nan_to_num(np.array(subject.completed(point), complex)) for point in points]
    return [
        [[x.real, x.imag] if k == "complex" else x.real for x, k in zip(row, kinds, strict=True)]
        for row in map(np.ndarray.tolist, rows)
    ]


def exact_lemmas(subject: Subject, proof: Proof, claimed: float = inf) -> tuple[list[str], float]:
    """The lemmas and their bound, rounded down. They are shortened as far as `claimed` allows."""
    if (certificate := proof.certificate) is None:
        return [], -inf
    if isinstance(certificate, Lemmas):
        return certificate.lines, certificate.bound
    progress = Progress()
    ways = (way for problem, way in subject.derivations() if is_about(certificate, problem))
    if (derivation := next(ways, None)) is None:
        raise InputError(MISFIT)
    for trusting in (True, False):  # the second time, a short form that fails is written in full
        prover = Prover(subject.statement, trusting, proof.threads, progress)
        try:
            with np.errstate(all="ignore"):
                bound = translate(prover, partial(derivation, prover), certificate, claimed)
        except (IndexError, ValueError, OverflowError) as error:  # numbers for another problem
            raise InputError(MISFIT) from error
        if all_follow(prover.postponed, proof.threads, progress):
            break
        log.debug("writing the certificate again, since a postponed lemma has failed")
    below = to_float(bound, -inf)
    return prover.lemmas, (inf if bound == inf else -inf) if below is None else below
