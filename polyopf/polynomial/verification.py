"""Certificates of a polynomial problem: what goes into one, and its check against the problem."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from polyopf.errors import InputError
from polyopf.model import Problem
from polyopf.proofs.files import Claims, Proof, read_proof
from polyopf.proofs.verification import Verification, check_proof

if TYPE_CHECKING:
    from polyopf.polynomial.result import Result

FRONT_END = "polynomial"


def verify(
    objective: Any,
    constraints: Iterable[Any],
    certificate: str | os.PathLike[str],
    *,
    complex_variables: Iterable[Any] = (),
) -> Verification:
    """Recompute a certificate's claims from the arguments of `minimize` or `maximize`.

    The answer is true if they all hold. A file that is damaged, or is for a problem of another
    shape, raises `InputError`.
    """
    from polyopf.readers.symbolic import read_sympy

    proof = read_proof(certificate)
    maximize = maximizes(proof)
    read = read_sympy(
        objective, constraints, complex_variables=complex_variables, maximize=maximize
    )
    return verify_problem(read.problem, maximize, proof)


def maximizes(proof: Proof) -> bool:
    if proof.front_end != FRONT_END:
        raise InputError("the certificate is not for a polynomial problem")
    if len(proof.options) != 1 or not isinstance(proof.options.get("maximize"), bool):
        raise InputError("the certificate's options do not say whether it maximizes")
    return proof.options["maximize"]


def verify_problem(problem: Problem, maximize: bool, proof: Proof) -> Verification:
    """With `maximize`, the problem holds the negative of the user's objective."""
    if maximizes(proof) != maximize:
        raise InputError(f"the certificate is not for a {'max' if maximize else 'min'}imization")

    def judge(point: np.ndarray) -> tuple[float, float]:
        point = np.where(problem.variables.is_complex, point, point.real)
        # In extended precision, as the result's: far from the origin, large terms cancel.
        return problem.value(point.astype(np.clongdouble)), problem.violation(point)

    return check_proof(proof, len(problem.variables), judge, [problem], maximize)


def proof_of(result: Result) -> Proof:
    """A bound that is not certified is not claimed."""
    value, bound, status = result.value, result.lower_bound, result.status
    if result.maximize:
        value, bound = (None if x is None else -x for x in (value, result.upper_bound))
    if not result.certified:
        bound, status = None, "failed" if value is None else "feasible"
    claims = Claims(status, value, bound, result.gap or 0.0)
    options = {"maximize": result.maximize}
    return Proof(FRONT_END, options, claims, result._points, result._certificate)
