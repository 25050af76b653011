"""The default backend against Clarabel."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from polyopf.backends import get_backend
from polyopf.backends.judging import dimacs_errors
from polyopf.backends.protocol import empty_solution
from polyopf.backends.schur import Schur
from polyopf.conic import Cones, ConicProgram, ConicStatus
from polyopf.deadline import Deadline
from tests.backends.programs import embedded, outside_by, random_program


def solve(name, program):
    return get_backend(name).solve(program, Deadline())


@pytest.mark.parametrize("hinted", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_agrees_with_clarabel(seed, hinted):
    program = random_program(seed)
    if not hinted:
        program = replace(program, cones=replace(program.cones, hermitian=()))
    ours, theirs = solve("schur", program), solve("clarabel", program)
    assert ours.status == theirs.status == ConicStatus.SOLVED
    value = pytest.approx(program.c @ theirs.y, rel=1e-6)
    assert program.c @ ours.y == value
    assert -program.b @ ours.z == value
    assert program.A.T @ ours.z == pytest.approx(program.c, abs=1e-5)
    assert outside_by(program.A @ ours.y + program.b, program.cones) < 1e-5
    assert outside_by(ours.z, program.cones, dual=True) < 1e-10


@pytest.mark.parametrize("side", [2, 3, 8, 30, 130, 230])
def test_finds_a_hermitian_matrixs_least_eigenvalue(side):
    half = np.random.default_rng(side).normal(size=(side, side, 2)) @ [1, 1j]
    matrix, cones = half + half.conj().T, Cones(semidefinite=(2 * side - 1,), hermitian=(0,))
    if side > 100:  # a sparse block has products of its own
        matrix = np.triu(np.tril(matrix, 2), -2)
    column = sparse.csc_array(-embedded(np.eye(side))[:, None])
    program = ConicProgram(-np.ones(1), column, embedded(matrix), cones)
    solution = solve("schur", program)
    assert solution.y[0] == pytest.approx(np.linalg.eigvalsh(matrix)[0], rel=1e-6)
    assert np.abs(dimacs_errors(program, solution.y, solution.z)).max() < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_dependent_equalities_that_disagree_give_a_ray(seed):
    program = random_program(seed)
    program.b[program.cones.zero - 1] += 1
    solution = solve("schur", program)
    assert solution.status == ConicStatus.INFEASIBLE
    assert np.abs(program.A.T @ solution.z).max() < -1e-6 * (program.b @ solution.z)
    assert outside_by(solution.z, program.cones, dual=True) < 1e-10


def test_auto_asks_clarabel_where_schur_fails(monkeypatch):
    program = random_program(0)
    expected = program.c @ solve("schur", program).y
    monkeypatch.setattr(Schur, "solve", lambda *_: empty_solution(program, ConicStatus.FAILED))
    assert solve("schur", program).status == ConicStatus.FAILED
    assert program.c @ solve("auto", program).y == pytest.approx(expected, rel=1e-6)
