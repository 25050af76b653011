"""Certificates of a polynomial problem: what goes into one, and its check against the problem."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from polyopf.certify.checker import PARTS
from polyopf.errors import InputError
from polyopf.legacy import version1
from polyopf.model import Problem
from polyopf.proofs.files import Claims, Header, Proof, archive_at, read_header, unzipped
from polyopf.proofs.lemmas.derivation import Derivation
from polyopf.proofs.statement import Statement
from polyopf.proofs.subject import Subject
from polyopf.proofs.verification import Verification, verify_file
from polyopf.proofs.writing import MISFIT, write_certificate
from polyopf.readers.quantified import Family, sampled, samples_named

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
    return verify_problem(
        _with_samples(read.problem, read.families, certificate), maximize, certificate
    )


def _with_samples(
    problem: Problem, families: Sequence[Family], path: str | os.PathLike[str]
) -> Problem:
    """The problem with `ForAll` at the points that a certificate names."""
    if not families:
        return problem
    with archive_at(path) as archive:
        try:
            stated = json.loads(unzipped(archive, archive.getinfo(PARTS[1])))
            labels = [str(label) for label, *_ in stated["constraints"]]
            return sampled(problem, samples_named(labels, families))
        except (LookupError, ZeroDivisionError):
            raise InputError(MISFIT) from None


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
    subject = subject_of(problem, maximize)
    if header.version == 1:
        return version1.verify(subject, path)
    return verify_file(subject, path, header)


def save_certificate(result: _Result, path: str | os.PathLike[str]) -> None:
    if result.minimizers and not (result.certified or len(result._points)):
        raise InputError(
            f"cannot write {os.fspath(path)}: with ForAll it holds only a certified bound,"
            " and there is none"
        )
    write_certificate(subject_of(result._problem, result.maximize), proof_of(result), path)


def subject_of(problem: Problem, maximize: bool = False) -> Subject:
    statement, width = Statement.of(problem, maximize), len(problem.variables)
    errors = np.zeros(len(statement.variables) - width)
    own = problem, partial(Derivation.of_own, problem)
    return Subject(statement, width, lambda point: np.append(point, errors), lambda: [own])


def proof_of(result: _Result) -> Proof:
    """A bound that is not certified is not claimed, nor are unknowns under `ForAll`."""
    value, bound, status = result.value, result.lower_bound, result.status
    if result.maximize:
        value, bound = (None if x is None else -x for x in (value, result.upper_bound))
    if value is not None and not len(result._points):
        value, status = None, "bound_only"
    if not result.certified:
        bound, status = None, "failed" if value is None else "feasible"
    claims = Claims(status, value, bound, result.gap or 0.0)
    options = {"maximize": result.maximize}
    return Proof(FRONT_END, options, claims, result._points, result._certificate)
