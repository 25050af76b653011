"""Certificates of an optimal power flow: what goes into one, and its check against a case."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from polyopf.errors import InputError
from polyopf.model import Problem
from polyopf.opf.files import load_network
from polyopf.opf.formulation import formulate
from polyopf.opf.formulation.cuts import strengthened, with_all_cuts
from polyopf.opf.grid import OBJECTIVES, Dispatch, Grid, check
from polyopf.proofs.files import Claims, Proof, read_proof
from polyopf.proofs.verification import Verification, check_proof

if TYPE_CHECKING:
    from polyopf.opf.result import OpfResult

FRONT_END = "opf"


def verify(case: Any, certificate: str | os.PathLike[str]) -> Verification:
    """Recompute a certificate's claims from the case: true if they all hold.

    A file that is damaged, or is for a network of another shape, raises `InputError`.
    """
    return verify_proof(case, read_proof(certificate))


def verify_proof(case: Any, proof: Proof) -> Verification:
    if proof.front_end != FRONT_END:
        raise InputError("the certificate is not for an optimal power flow")
    objective, dclines = proof.options.get("objective"), proof.options.get("dclines")
    if len(proof.options) != 2 or objective not in OBJECTIVES or not isinstance(dclines, bool):
        raise InputError("the certificate's options are not an objective and dclines")
    grid = Grid.of(load_network(case), objective, dclines)

    def judge(point: np.ndarray) -> tuple[float, float]:
        dispatch = Dispatch(*np.split(point, [len(grid.buses)]))
        return check.cost(grid, dispatch), check.violation(grid, dispatch)[0]

    return check_proof(proof, len(grid.buses) + len(grid.units), judge, _problems(grid))


def _problems(grid: Grid) -> Iterator[Problem]:
    formulation = formulate(grid)
    yield formulation.problem
    yield strengthened(formulation)
    yield with_all_cuts(formulation)


def proof_of(result: OpfResult) -> Proof:
    """The point is read from the result's own lists, so what is checked is what was reported."""
    options = result.options
    return Proof(
        FRONT_END,
        {"objective": options.objective, "dclines": options.dclines},
        Claims(result.status, result.cost, result.lower_bound, options.gap),
        np.zeros((0, 0)) if result.cost is None else _point(result)[None],
        result._certificate,
    )


def _point(result: OpfResult) -> np.ndarray:
    """The voltages, then the outputs in the order of `Units`; per unit, and only in service."""

    def columns(rows: list[dict[str, Any]], *keys: str) -> np.ndarray:
        live = [[row[key] for key in keys] for row in rows if row["in_service"]]
        return np.array(live, float).reshape(-1, len(keys)).T

    vm, va_deg = columns(result.bus, "vm", "va_deg")
    pg, qg = columns(result.gen, "pg_mw", "qg_mvar")
    pf, qf, pt, qt = columns(result.dcline, "pf_mw", "qf_mvar", "pt_mw", "qt_mvar")
    output = np.concatenate([pg + 1j * qg, -pf + 1j * qf, pt + 1j * qt]) / result.network.base_mva
    return np.concatenate([vm * np.exp(1j * np.radians(va_deg)), output])
