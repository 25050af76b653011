"""The default backend against Clarabel."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from polyopf.backends import get_backend
from polyopf.backends.protocol import empty_solution
from polyopf.backends.schur import Schur
from polyopf.conic import Cones, ConicProgram, ConicStatus
from polyopf.deadline import Deadline
from tests.backends.programs import outside_by, packed


def embedded(matrix):
    """The rows of a Hermitian matrix, as `Cones.hermitian` describes them."""
    whole = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    return packed(np.delete(np.delete(whole, len(matrix), 0), len(matrix), 1))


def random_program(seed, width=6, links=7):
    """A chain of cones on overlapping columns. Both it and its dual are strictly feasible."""
    rng, count = np.random.default_rng(seed), 3 * links + width

    def columns(link, draw):
        block = np.array([draw() for _ in range(width)]).T
        return np.pad(block, ((0, 0), (3 * link, count - width - 3 * link)))

    def block(link, side, hermitian):
        def draw():
            half = rng.normal(size=(side, side, 2)) @ [1, 1j]
            return embedded(half + half.conj().T) if hermitian else packed((half + half.T).real)

        return columns(link, draw), packed(np.eye(2 * side - 1 if hermitian else side))

    def plain(link, size):
        return columns(link, lambda: rng.normal(size=size))

    equalities = np.vstack([plain(link, 1) for link in range(0, links, 2)])
    equalities = np.vstack([equalities, 3 * equalities[0], equalities[1] - equalities[2]])
    sizes, sides = rng.integers(2, 6, links).tolist(), rng.integers(2, 6, links)
    hermitian = np.append([True, False], rng.random(links - 2) < 0.6)
    parts = [(equalities, np.zeros(len(equalities))), (np.eye(count), np.ones(count))]
    parts += [(plain(link, size), np.eye(size)[0]) for link, size in enumerate(sizes)]
    parts += [block(link, sides[link], hermitian[link]) for link in range(links)]
    A, inside = np.vstack([rows for rows, _ in parts]), np.concatenate([s for _, s in parts])
    z = np.append(rng.normal(size=len(equalities)), inside[len(equalities) :])
    cones = Cones(
        len(equalities),
        count,
        tuple(sizes),
        tuple(np.where(hermitian, 2 * sides - 1, sides).tolist()),
        tuple(np.flatnonzero(hermitian).tolist()),
    )
    b = inside - A @ rng.normal(size=count)
    return ConicProgram(A.T @ z, sparse.csc_array(A), b, cones, rng.normal())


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


@pytest.mark.parametrize("side", [2, 3, 8])
def test_finds_a_hermitian_matrixs_least_eigenvalue(side):
    half = np.random.default_rng(side).normal(size=(side, side, 2)) @ [1, 1j]
    matrix, cones = half + half.conj().T, Cones(semidefinite=(2 * side - 1,), hermitian=(0,))
    column = sparse.csc_array(-embedded(np.eye(side))[:, None])
    solution = solve("schur", ConicProgram(-np.ones(1), column, embedded(matrix), cones))
    assert solution.y[0] == pytest.approx(np.linalg.eigvalsh(matrix)[0], rel=1e-6)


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
