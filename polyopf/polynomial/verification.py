"""Certificates of a polynomial problem: what goes into one, and its check against the problem."""

from __future__ import annotations

import os
from collections.abc import Iterable
from functools import partial
from typing import Any, Protocol

import numpy as np

from polyopf.errors import InputError
from polyopf.model import Problem
from polyopf.proofs.files import Claims, Header, Proof, read_header
from polyopf.proofs.lemmas.counterpart import Counterpart
from polyopf.proofs.statement import Statement
from polyopf.proofs.subject import Subject
from polyopf.proofs.verification import Verification, verify_file
from polyopf.proofs.writing import write_certificate

FRONT_END = "polynomial"


class _Result(Protocol):
    """A `Result`, whose module imports this one."""

    def __getattribute__(self, name: str) -> Any: ...


def verify(
    objective: Any,
    constraints: Iterable[Any],
    certificate: str | os.PathLike[str],
    *,
    complex_variables: Iterable[Any] = (),
    integer_variables: Iterable[Any] = (),
) -> Verification:
    """Check a certificate exactly, against the arguments of `minimize` or `maximize`.

    The answer is true if all its claims hold. A file that is damaged, or is for a problem of
    another shape, raises `InputError`.
    """
    from polyopf.readers.symbolic import read_sympy

    maximize = maximizes(read_header(certificate))
    read = read_sympy(
        objective,
        constraints,
        complex_variables=complex_variables,
        integer_variables=integer_variables,
        maximize=maximize,
    )
    return verify_problem(read.problem, maximize, certificate)


def maximizes(header: Header) -> bool:
    if header.front_end != FRONT_END:
        raise InputError("the certificate is not for a polynomial problem")
    if len(header.options) != 1 or not isinstance(header.options.get("maximize"), bool):
        raise InputError("the certificate's options do not say whether it maximizes")
    return header.options["maximize"]


def verify_problem(problem: Problem, maximize: bool, path: str | os.PathLike[str]) -> Verification:
    """With `maximize`, the problem holds the negative of the user's objective."""
    if maximizes(header := read_header(path)) != maximize:
        raise InputError(f"the certificate is not for a {'max' if maximize else 'min'}imization")
    return verify_file(subject_of(problem, maximize), path, header)


def save_certificate(result: _Result, path: str | os.PathLike[str]) -> None:
    write_certificate(subject_of(result._problem, result.maximize), proof_of(result), path)


def subject_of(problem: Problem, maximize: bool = False) -> Subject:
    statement, width = Statement.of(problem, maximize), len(problem.variables)
    errors = np.zeros(len(statement.variables) - width)
    own = problem, partial(Counterpart.of_own, problem)
    return Subject(statement, width, lambda point: np.append(point, errors), lambda: [own])


def proof_of(result: _Result) -> Proof:
    """A bound that is not certified is not claimed."""
    value, bound, status = result.value, result.lower_bound, result.status
    if result.maximize:
        value, bound = (None if x is None else -x for x in (value, result.upper_bound))
    if not result.certified:
        bound, status = None, "failed" if value is None else "feasible"
    claims = Claims(status, value, bound, result.gap or 0.0)
    options = {"maximize": result.maximize}
    return Proof(FRONT_END, options, claims, result._points, result._certificate)
