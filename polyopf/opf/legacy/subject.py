"""What a certificate of version 1 is checked against."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from polyopf.model import Problem
from polyopf.opf.grid import Grid
from polyopf.opf.legacy.cuts import current_cuts
from polyopf.opf.legacy.derivation import derivation
from polyopf.opf.legacy.formulation import formulate
from polyopf.opf.legacy.statement import CaseStatement
from polyopf.proofs.subject import Subject


def first_subject(subject: Subject, grid: Grid) -> Subject:
    """Today's subject of a grid, with its statement in the first release's order and its rows."""
    statement = CaseStatement(grid.network, grid, grid.objective)
    place = {name: k for k, (name, _) in enumerate(subject.statement.variables)}
    order = np.array([place[name] for name, _ in statement.variables])
    judge = subject.judge
    assert judge is not None
    return replace(
        subject,
        statement=statement,
        completed=lambda point: np.array(subject.completed(point))[order],
        derivations=partial(_derivations, statement, grid),
        judge=lambda values: judge(values[np.argsort(order)]),
        relaxation="the certificate has the rows of an earlier release",
    )


def _derivations(statement: CaseStatement, grid: Grid) -> Iterator[tuple[Problem, Callable]]:
    """The formulation, and that with its cuts."""
    formulation = formulate(grid)
    problem = formulation.problem
    yield problem, partial(derivation, statement, formulation, None, problem)
    cuts = current_cuts(formulation)
    problem = cuts.added_to(problem)
    yield problem, partial(derivation, statement, formulation, cuts, problem)
