"""Certificates of an optimal power flow: what goes into one, and its check against a case."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, Protocol

import numpy as np

from polyopf.errors import InputError
from polyopf.legacy import version1
from polyopf.machine import available_cores, collecting_rarely
from polyopf.model import Problem
from polyopf.opf.components.finishing import statement_of
from polyopf.opf.components.standard import build
from polyopf.opf.components.state import Component, State
from polyopf.opf.components.stated import Stated
from polyopf.opf.files import load_network
from polyopf.opf.formulation import formulate
from polyopf.opf.formulation.cuts import CurrentCuts
from polyopf.opf.grid import OBJECTIVES, Dispatch, Grid
from polyopf.opf.network import Network
from polyopf.opf.study.component import components_of, without_angles
from polyopf.opf.study.controls import check_controls
from polyopf.opf.study.movable import movable
from polyopf.opf.study.records import Study
from polyopf.options import MOVING, OpfOptions
from polyopf.proofs.files import Claims, Proof, read_header
from polyopf.proofs.lemmas.derivation import Derivation
from polyopf.proofs.lemmas.prover import Prover
from polyopf.proofs.statement import Statement
from polyopf.proofs.subject import Subject
from polyopf.proofs.verification import Verification, verify_file
from polyopf.proofs.writing import write_certificate
from polyopf.reductions.reduction import Chain

FRONT_END = "opf"

_MIN_BUSES_TO_TELL = 2000  # stating them takes about a millisecond each

log = logging.getLogger("polyopf")


class _Result(Protocol):
    """An `OpfResult`, whose module imports this one."""

    def __getattribute__(self, name: str) -> Any: ...


def verify(case: Any, certificate: str | os.PathLike[str]) -> Verification:
    """Check a certificate exactly, and that it is for this case: true if all its claims hold.

    A file that is damaged, or is for a network of another shape, raises `InputError`.
    """
    options = header_options(certificate)
    if options.get("study"):
        raise InputError(
            "the certificate is for a model with additions: check it with that Model's verify, "
            "or give its --study, --periods or --secure"
        )
    if not (moving := moving_options(options)):
        return verify_grid(grid_of(load_network(case), options), (), certificate)
    network, controls = movable(load_network(case), OpfOptions.of(moving))
    grid = Grid.with_controls(network, controls, options["objective"], options["dclines"])
    check_controls(grid)
    return verify_study(Study(controls=controls), grid, certificate)


def moving_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a certificate's or a result's options that let equipment move."""
    return OpfOptions.of({name: options[name] for name in MOVING if name in options}).moving


def check_moving(options: Mapping[str, Any], asked: Mapping[str, Any]) -> None:
    """Refuse a certificate whose `moving_options` are not those that were `asked` for."""
    if (own := moving_options(options)) != asked:
        first, second = (
            ", ".join(name if x is True else f"{name} {x}" for name, x in each.items())
            or "none of controls, commit and reconfigure"
            for each in (own, asked)
        )
        raise InputError(f"the certificate was made with {first}, and is checked with {second}")


def verify_study(study: Study, grid: Grid, certificate: str | os.PathLike[str]) -> Verification:
    """As `verify`, for a study on its grid."""
    if header_options(certificate).get("branch_flow"):
        if (radial := without_angles(study, grid)) is None:
            raise InputError("the certificate is for a radial network, and not for this model")
        grid = radial
    return verify_grid(grid, components_of(study, grid), certificate)


def header_options(certificate: str | os.PathLike[str]) -> Mapping[str, Any]:
    """An OPF certificate's options: `objective` and `dclines`.

    It may also have `study`, `branch_flow`, and the options that let equipment move.
    """
    header = read_header(certificate)
    if header.front_end != FRONT_END:
        raise InputError("the certificate is not for an optimal power flow")
    options = header.options
    is_known = options.keys() - {"study", "branch_flow", *MOVING} == {"objective", "dclines"}
    if not (is_known and options["objective"] in OBJECTIVES and type(options["dclines"]) is bool):
        raise InputError("the certificate's options are not an objective and dclines")
    return options


def verify_grid(
    grid: Grid, added: Sequence[Component], certificate: str | os.PathLike[str]
) -> Verification:
    """As `verify`, for a grid with the components that a model has added."""
    header = read_header(certificate)
    subject = subject_of(grid, added)
    if added or grid.controls:
        if header.version == 1:
            raise InputError("the certificate is for a case with nothing added")
        return verify_file(subject, certificate, header)
    if header.version == 1:
        return version1.verify(_first_subject(subject, grid), certificate)
    found = verify_file(subject, certificate, header)
    if grid.network.current_limits and not found:
        # Release 0.2.0 rounded the limits on the currents at branches' to ends to doubles.
        earlier = verify_file(_first_subject(subject, grid), certificate, header)
        return earlier if len(earlier.faults) < len(found.faults) else found
    return found


def _first_subject(subject: Subject, grid: Grid) -> Subject:
    from polyopf.opf.legacy.subject import first_subject  # it imports SymPy, which is slow

    return first_subject(subject, grid)


def save_certificate(result: _Result, path: str | os.PathLike[str]) -> None:
    """Write the certificate of an `OpfResult`."""
    outcome = result._outcome
    subject = subject_of(outcome.grid, components_of(outcome.study, outcome.grid))
    if result._proof_chain:  # the proof is not about the usual formulation
        chain = result._proof_chain(outcome.grid)
        derive = partial(_derive, subject.statement, chain)
        subject = replace(subject, derivations=lambda: [(chain.problem, derive)])
    write_certificate(subject, proof_of(result), path)


def grid_of(network: Network, options: Mapping[str, Any]) -> Grid:
    """The grid of a network under the options that a certificate has."""
    return Grid.of(network, options["objective"], options["dclines"])


@collecting_rarely()
def subject_of(grid: Grid, added: Sequence[Component] = ()) -> Subject:
    """A grid's exact problem. A point has voltages, outputs, decisions and positions."""
    if len(grid.buses) >= _MIN_BUSES_TO_TELL:
        log.info("stating the certificate's %d buses in exact numbers", len(grid.buses))
    state = build(State(grid, exact=True), added)
    statement = statement_of(state)
    decisions = state.decisions
    given = grid.start_positions
    sizes = len(grid.buses), len(grid.units), len(decisions), len(given.flat) * bool(grid.controls)

    def completed(point: np.ndarray) -> np.ndarray:
        voltage, output, values, flat = np.split(np.nan_to_num(point), np.cumsum(sizes[:-1]))
        variables = dict(zip(decisions, values.real, strict=True))
        positions = given.like(flat.real) if grid.controls else None
        return state.point(Dispatch(voltage, output, variables, positions=positions))

    @cache
    def stated() -> Stated:
        return Stated.of(grid, added)

    def judge(values: np.ndarray) -> tuple[float, float]:
        named = dict(zip((name for name, _ in statement.variables), values, strict=True))
        point = np.array([named[name] for name in stated().numbers])
        found = stated().dispatch(point, turned=False)
        value, violation = stated().judge(found)
        return -value if statement.maximize else value, violation

    ways = partial(derivations, statement, grid, added)
    return Subject(statement, sum(sizes), completed, ways, judge)


def derivations(
    statement: Statement, grid: Grid, added: Sequence[Component]
) -> Iterator[tuple[Problem, Callable[[Prover], Derivation]]]:
    """The formulation's problem, and then that with cuts, each with its way from the statement."""
    formulation = formulate(grid, added)
    chain = formulation.chain
    yield chain.problem, partial(_derive, statement, chain)
    if not grid.branch_flow:
        chain = chain.then(lambda _: CurrentCuts(formulation))
        yield chain.problem, partial(_derive, statement, chain)


def _derive(statement: Statement, chain: Chain, prover: Prover) -> Derivation:
    """How the last problem of a chain follows from the exact statement of its first."""
    return chain.derivation(Derivation.of_rounded(chain.given, statement, prover))


def proof_of(result: _Result) -> Proof:
    """The point is read from the result's own lists, so what is checked is what was reported."""
    options = result.options
    stated = {"objective": options.objective, "dclines": options.dclines} | options.moving
    if result._outcome.study.has_own:
        stated["study"] = True
    if result._outcome.grid.branch_flow:
        stated["branch_flow"] = True
    value = result.cost
    bound = result.lower_bound
    if result.maximize:
        value, bound = (x if x is None else -x for x in (result.cost, result.upper_bound))
    return Proof(
        FRONT_END,
        stated,
        Claims(result.status, value, bound, options.gap),
        np.zeros((0, 0)) if result.cost is None else _point(result)[None],
        result._certificate,
        threads=options.threads or available_cores(),
    )


def _point(result: _Result) -> np.ndarray:
    """The voltages and outputs in service, per unit and in the grid's order; then a study's own."""
    outcome = result._outcome
    if not outcome.study.is_empty:
        found = outcome.dispatch
        flat = found.positions.flat if outcome.grid.controls else []
        return np.concatenate([found.voltage, found.output, list(found.variables.values()), flat])

    def columns(rows: list[dict[str, Any]], *keys: str) -> np.ndarray:
        live = [[row[key] for key in keys] for row in rows if row["in_service"]]
        return np.array(live, float).reshape(-1, len(keys)).T

    vm, va_deg = columns(result.bus, "vm", "va_deg")
    pg, qg = columns(result.gen, "pg_mw", "qg_mvar")
    pf, qf, pt, qt = columns(result.dcline, "pf_mw", "qf_mvar", "pt_mw", "qt_mvar")
    output = np.concatenate([pg + 1j * qg, -pf + 1j * qf, pt + 1j * qt]) / result.network.base_mva
    return np.concatenate([vm * np.exp(1j * np.radians(va_deg)), output])
