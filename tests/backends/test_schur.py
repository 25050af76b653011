"""The default backend against Clarabel."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from polyopf.backends import get_backend
from polyopf.backends.judging import dimacs_errors
from polyopf.backends.protocol import empty_solution
from polyopf.backends.schur import Schur, cholesky
from polyopf.backends.schur.native.loading import LOADER
from polyopf.backends.schur.workspace import Workspace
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


@pytest.mark.parametrize("by_tiles", [False, True])
@pytest.mark.parametrize("width", [5, 67, 301, 1100])
def test_a_dense_system_is_solved_by_tiles_and_by_blas(monkeypatch, by_tiles, width):
    monkeypatch.setattr(cholesky, "has_wide_vectors", lambda: by_tiles)
    rng = np.random.default_rng(width)
    rows = np.vstack([rng.normal(size=(30, width)), np.eye(width)])
    cones = Cones(nonnegative=len(rows))
    program = ConicProgram(np.ones(width), sparse.csc_array(rows), np.ones(len(rows)), cones)
    newton = Workspace(program, LOADER.wait(Deadline()), 1, None).newton
    newton.factor(program.b, program.b, 1.0, 0, Deadline())
    right = rng.normal(size=width)
    assert rows.T @ (rows @ newton.cholesky.solve(right)) == pytest.approx(right, abs=1e-9)


def spanned_program(seed, overlap):
    """Six balls in cliques of four columns, with equalities across them. The last is dependent."""
    rng = np.random.default_rng(seed)
    columns = (4 - overlap) * np.arange(6)[:, None] + np.arange(4)
    width = columns.max() + 1
    picks = np.eye(width)[columns]
    balls = np.concatenate([np.zeros((6, 1, width)), picks], axis=1).reshape(-1, width)
    equalities = np.eye(width)[rng.permutation(width)[:12]].reshape(4, 3, width).sum(axis=1)
    equalities = np.vstack([equalities, equalities[0] - 2 * equalities[1]])
    constants = np.append(equalities @ rng.uniform(-0.2, 0.2, width), np.tile([1.0, 0, 0, 0, 0], 6))
    matrix = sparse.csc_array(np.vstack([equalities, balls]))
    program = ConicProgram(rng.normal(size=width), matrix, constants, Cones(5, 0, (5,) * 6))
    return replace(program, cliques=sparse.csr_array(picks.sum(axis=1)))


@pytest.mark.parametrize("overlap", [0, 1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_equalities_that_span_cliques_hold_without_their_squares(seed, overlap):
    program = spanned_program(seed, overlap)
    assert len(Workspace(program, LOADER.wait(Deadline()), 1, None).newton.cholesky.unsquared) >= 2
    ours = solve("schur", program)
    assert ours.status == ConicStatus.SOLVED
    assert np.abs(dimacs_errors(program, ours.y, ours.z)).max() < 1e-7
    program.b[4] += 1
    assert solve("schur", program).status == ConicStatus.INFEASIBLE


def test_auto_asks_clarabel_where_schur_fails(monkeypatch):
    program = random_program(0)
    expected = program.c @ solve("schur", program).y
    monkeypatch.setattr(Schur, "solve", lambda *_: empty_solution(program, ConicStatus.FAILED))
    assert solve("schur", program).status == ConicStatus.FAILED
    assert program.c @ solve("auto", program).y == pytest.approx(expected, rel=1e-6)
