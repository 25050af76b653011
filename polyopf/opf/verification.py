"""Certificates of an optimal power flow: what goes into one, and its check against a case."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Protocol

import numpy as np

from polyopf.certify.checker import VERSION
from polyopf.errors import InputError
from polyopf.legacy import version1
from polyopf.model import Problem
from polyopf.opf.exact.derivation import derivation
from polyopf.opf.exact.statement import CaseStatement
from polyopf.opf.files import load_network
from polyopf.opf.formulation import formulate
from polyopf.opf.formulation.cuts import current_cuts, lifted_nonlinear_cuts
from polyopf.opf.grid import OBJECTIVES, Dispatch, Grid, check
from polyopf.opf.network import Network
from polyopf.proofs.files import Claims, Proof, read_header
from polyopf.proofs.subject import Subject
from polyopf.proofs.verification import Verification, verify_file
from polyopf.proofs.writing import write_certificate

FRONT_END = "opf"


class _Result(Protocol):
    """An `OpfResult`, whose module imports this one."""

    def __getattribute__(self, name: str) -> Any: ...


def verify(case: Any, certificate: str | os.PathLike[str]) -> Verification:
    """Check a certificate exactly, and that it is for this case: true if all its claims hold.

    A file that is damaged, or is for a network of another shape, raises `InputError`.
    """
    header = read_header(certificate)
    if header.front_end != FRONT_END:
        raise InputError("the certificate is not for an optimal power flow")
    subject = subject_of(load_network(case), header.options, header.version)
    if header.version == 1:
        return version1.verify(subject, certificate)
    return verify_file(subject, certificate, header)


def save_certificate(result: _Result, path: str | os.PathLike[str]) -> None:
    proof = proof_of(result)
    write_certificate(subject_of(result.network, proof.options), proof, path)


def subject_of(network: Network, options: Mapping[str, Any], version: int = VERSION) -> Subject:
    objective, dclines = options.get("objective"), options.get("dclines")
    if len(options) != 2 or objective not in OBJECTIVES or not isinstance(dclines, bool):
        raise InputError("the certificate's options are not an objective and dclines")
    grid = Grid.of(network, objective, dclines)
    statement, buses, units = (
        CaseStatement(network, grid, objective),
        len(grid.buses),
        len(grid.units),
    )

    def judge(values: np.ndarray) -> tuple[float, float]:
        p, q = values[buses:][: 2 * units].real.reshape(2, -1)
        dispatch = Dispatch(values[:buses], p + 1j * q)
        return check.cost(grid, dispatch), check.violation(grid, dispatch)[0]

    completed = partial(_completed, statement, grid)
    problems = partial(_problems, statement, grid, version)
    return Subject(statement, buses + units, completed, problems, judge)


def _problems(
    statement: CaseStatement, grid: Grid, version: int
) -> Iterator[tuple[Problem, Callable]]:
    """The formulation, and that with its cuts. Files of version 1 knew only those on currents."""
    formulation = formulate(grid)
    problem = formulation.problem
    yield problem, partial(derivation, statement, formulation, None, problem)
    cuts = current_cuts(formulation, eliminate=version > 1)
    problem = cuts.added_to(problem)
    if version > 1:
        problem = problem.with_constraints(*lifted_nonlinear_cuts(formulation))
    yield problem, partial(derivation, statement, formulation, cuts, problem)


def _completed(statement: CaseStatement, grid: Grid, point: np.ndarray) -> list[complex]:
    """The statement's variables at a dispatch. The errors of sines and cosines count as zero."""
    dispatch, branches = Dispatch(*np.split(point, [len(grid.buses)])), grid.branches
    labels = grid.units.output_labels()
    named = {f"{labels[c.output]} cost": c(dispatch.outputs[c.output]) for c in grid.costs.curves}
    if (ideal := branches.impedance == 0).any():
        near = dispatch.voltage[branches.from_bus] / branches.ratio
        entering = np.conj(check.distributed_flows(grid, dispatch)[0] / near)
        series = entering - 0.5j * branches.charging * near
        named |= dict(zip(branches[ideal].labels(" current"), series[ideal], strict=True))
    values = [*dispatch.voltage, *dispatch.outputs]
    values += [named.get(name, 0) for name, _ in statement.variables[len(values) :]]
    for bus, letter in statement.magnitudes.items():
        values[letter // 4 - 1] = abs(dispatch.voltage[bus])
    return values


def proof_of(result: _Result) -> Proof:
    """The point is read from the result's own lists, so what is checked is what was reported."""
    options = result.options
    return Proof(
        FRONT_END,
        {"objective": options.objective, "dclines": options.dclines},
        Claims(result.status, result.cost, result.lower_bound, options.gap),
        np.zeros((0, 0)) if result.cost is None else _point(result)[None],
        result._certificate,
    )


def _point(result: _Result) -> np.ndarray:
    """The voltages, then the outputs in the order of `Units`; per unit, and only in service."""

    def columns(rows: list[dict[str, Any]], *keys: str) -> np.ndarray:
        live = [[row[key] for key in keys] for row in rows if row["in_service"]]
        return np.array(live, float).reshape(-1, len(keys)).T

    vm, va_deg = columns(result.bus, "vm", "va_deg")
    pg, qg = columns(result.gen, "pg_mw", "qg_mvar")
    pf, qf, pt, qt = columns(result.dcline, "pf_mw", "qf_mvar", "pt_mw", "qt_mvar")
    output = np.concatenate([pg + 1j * qg, -pf + 1j * qf, pt + 1j * qt]) / result.network.base_mva
    return np.concatenate([vm * np.exp(1j * np.radians(va_deg)), output])
