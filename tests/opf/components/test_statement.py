"""Stored certificates hold a case's exact rows, so the components must keep giving those."""

from dataclasses import replace

import pytest

from polyopf import opf
from polyopf.certify.checker import Checker
from polyopf.opf.grid import Grid
from polyopf.opf.legacy.statement import CaseStatement
from polyopf.opf.verification import subject_of
from polyopf.proofs.files import written_problem
from tests.opf.oracles import EXPECTED, tiny, twisted_case

NAMES = [name for name, answer in EXPECTED.items() if set(answer) <= {"cost", "cost_with_dclines"}]


@pytest.mark.parametrize("objective", ["cost", "loss"])
@pytest.mark.parametrize("name", [*NAMES, "twisted", "case30pwl", "t_case9_opfv2"])
def test_the_statement_is_the_released_one(name, objective):
    if name in NAMES:
        network = tiny(name)
    else:
        network = twisted_case() if name == "twisted" else opf.load_network(name)
    grid = Grid.of(network, objective, dclines=True)
    released = Checker(written_problem(CaseStatement(network, grid, objective)))
    assert subject_of(grid).statement.in_order_of(released.names).difference(released) is None


def test_no_coefficient_is_rounded():
    grid = Grid.of(replace(twisted_case(), current_limits=True))
    lines = subject_of(grid).statement.constraints
    values = [c for line in lines for terms in line.polynomials for c in terms.values()]
    assert not any(isinstance(value, float) for value in values)
