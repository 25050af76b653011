"""Certificates of a polynomial problem: what goes into one, and its check against the problem."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any, Protocol

import numpy as np

from polyopf.certify import checker
from polyopf.errors import InputError
from polyopf.legacy import sample_labels, version1
from polyopf.model import Problem
from polyopf.proofs import for_all
from polyopf.proofs.files import Claims, Header, Proof, archive_at, read_header
from polyopf.proofs.lemmas.derivation import Derivation
from polyopf.proofs.statement import Statement
from polyopf.proofs.subject import Subject
from polyopf.proofs.verification import Verification, verify_file
from polyopf.proofs.writing import MISFIT, write_certificate
from polyopf.readers.quantified import Family, sampled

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
    if read.families:
        return _verify_for_all(read.problem, read.families, maximize, certificate)
    return verify_problem(read.problem, maximize, certificate)


def _verify_for_all(
    problem: Problem, families: Sequence[Family], maximize: bool, path: str | os.PathLike[str]
) -> Verification:
    """Check the bound with the families at the file's samples, and the point by its own lemmas."""
    header = read_header(path)
    with archive_at(path) as archive:
        try:
            (stated,) = checker.parsed(archive, checker.PARTS[1])
            if for_all.FIELD not in stated:
                stated[for_all.FIELD] = sample_labels.for_all_record(stated, families)
            record = stated[for_all.FIELD]
            relaxed = sampled(problem, for_all.stored_samples(record, families))
        except (LookupError, ArithmeticError, AttributeError):
            raise InputError(MISFIT) from None
    objection = partial(for_all.unproven, record, families)
    subject = replace(subject_of(relaxed, maximize), relaxation=for_all.SAMPLED)
    return verify_file(subject, path, header, objection, annex_items=inf)


def maximizes(header: Header) -> bool:
    """Whether a certificate is for a maximization. It must be for a polynomial problem."""
    if header.front_end != FRONT_END:
        raise InputError("the certificate is not for a polynomial problem")
    if len(header.options) != 1 or not isinstance(header.options.get("maximize"), bool):
        raise InputError("the certificate's options do not say whether it maximizes")
    return header.options["maximize"]


def verify_problem(problem: Problem, maximize: bool, path: str | os.PathLike[str]) -> Verification:
    """As `verify`, for a `Problem`. With `maximize`, it holds the negative of the objective."""
    if maximizes(header := read_header(path)) != maximize:
        raise InputError(f"the certificate is not for a {'max' if maximize else 'min'}imization")
    subject = subject_of(problem, maximize)
    if header.version == 1:
        return version1.verify(subject, path)
    return verify_file(subject, path, header)


def save_certificate(result: _Result, path: str | os.PathLike[str]) -> None:
    """Write a result's points and its exact proof to a file."""
    if result._for_all is not None and not result.certified:
        raise InputError(
            f"cannot write {os.fspath(path)}: with ForAll it needs a certified bound,"
            " and there is none"
        )
    subject = subject_of(result._problem, result.maximize)
    if result._for_all is not None:
        subject = replace(subject, relaxation=for_all.SAMPLED)
    write_certificate(subject, proof_of(result), path)


def subject_of(problem: Problem, maximize: bool = False) -> Subject:
    """A problem as certificates take it. In a point, the errors of irrational numbers are zero."""
    statement = Statement.of(problem, maximize)
    width = len(problem.variables)
    errors = np.zeros(len(statement.variables) - width)
    own = problem, partial(Derivation.of_own, problem)
    judge = None if all(x.is_rational for x in problem.lifts.written) else partial(_judge, problem)
    return Subject(statement, width, lambda point: np.append(point, errors), lambda: [own], judge)


def _judge(problem: Problem, values: np.ndarray) -> tuple[float, float]:
    """The cost and the violation at a point, with its roots and maxima computed anew.

    The tolerance on `w^2 = x` alone would let a file give 0.001 for the root of zero.
    """
    point = problem.lifts.completed(values[: len(problem.variables)])
    return problem.value(point), problem.violation(point)


def proof_of(result: _Result) -> Proof:
    """A result's claims and evidence. A bound that is not certified is not claimed."""
    value, bound = minimized(result)
    status = result.status
    if not result.certified:
        bound = None
        status = "failed" if value is None else "feasible"
    claims = Claims(status, value, bound, result.gap or 0.0)
    options = {"maximize": result.maximize}
    proof = Proof(FRONT_END, options, claims, result._points, result._certificate)
    return proof if result._for_all is None else result._for_all.added_to(proof)


def minimized(result: _Result) -> tuple[float | None, float | None]:
    """A result's value and bound, for the problem as it is minimized."""
    if not result.maximize:
        return result.value, result.lower_bound
    value, bound = (None if x is None else -x for x in (result.value, result.upper_bound))
    return value, bound
