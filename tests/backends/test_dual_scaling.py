"""The sparse Hermitian kernels against dense algebra, and the program against its problem."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

from polyopf.backends.dual_scaling import Pattern, Program, is_supported
from polyopf.backends.dual_scaling.mean import MeanSystem
from polyopf.backends.schur.native.loading import LOADER
from polyopf.deadline import Deadline
from polyopf.opf import load_network
from polyopf.opf.formulation import formulate
from polyopf.opf.formulation.cuts import with_all_cuts
from polyopf.opf.grid import Grid
from polyopf.readers.symbolic import read_sympy

pytest.importorskip("numba")


@pytest.fixture(scope="module")
def kernels():
    return LOADER.wait(Deadline())


@pytest.fixture(scope="module")
def problem():
    return with_all_cuts(formulate(Grid.of(load_network("pglib_opf_case24_ieee_rts"))))


def hermitian(random, mask):
    matrix = (random.normal(size=mask.shape) + 1j * random.normal(size=mask.shape)) * mask
    return matrix + matrix.conj().T


@pytest.mark.parametrize(("side", "density"), [(1, 1), (2, 0), (7, 1), (30, 0.03), (60, 0.05)])
def test_the_inverse_and_its_derivative_agree_with_dense_ones(kernels, side, density):
    random = np.random.default_rng(side)
    mask = (random.random((side, side)) < density) | np.eye(side, dtype=bool)
    pattern = Pattern(kernels, *np.nonzero(mask), side)
    places = pattern.row, pattern.column
    matrix, change = hermitian(random, mask), hermitian(random, mask)
    least = np.linalg.eigvalsh(matrix)[0]
    assert pattern.factor((matrix - (least + 1e-6) * np.eye(side))[places]) is None
    matrix -= (least - 0.1) * np.eye(side)
    factor = pattern.factor(matrix[places])
    dense = np.linalg.inv(matrix)
    inverse = pattern.inverse(factor)
    np.testing.assert_allclose(inverse, dense[places], atol=1e-9)
    found = pattern.congruence(factor, inverse, change[places])
    np.testing.assert_allclose(found, (dense @ change @ dense)[places], atol=1e-8)


def test_the_rows_and_the_lagrangian_are_the_problems(kernels, problem):
    random = np.random.default_rng(0)
    program = Program(kernels, problem)
    is_complex = problem.variables.is_complex
    point = random.normal(size=len(is_complex)) + 1j * is_complex
    v, reals = point[is_complex], point[~is_complex].real
    expected = problem.polynomials(point).real
    values = program.values(program.pattern.outer(v), reals)
    np.testing.assert_allclose(values, expected[1:], atol=1e-7)

    system = MeanSystem(program)
    move = random.normal(size=2 * len(v) + len(reals))
    moved = np.zeros_like(point)
    moved[is_complex] = move[: 2 * len(v)].view(complex)
    moved[~is_complex] = move[2 * len(v) :]
    slopes = (problem.polynomials(point + moved) - problem.polynomials(point - moved)).real / 2
    np.testing.assert_allclose(system.jacobian(v) @ move, slopes[1:], atol=1e-7)
    multipliers = random.normal(size=len(values))
    gradient = system.gradient(program.form(multipliers, 0), v)
    gradient = np.append(gradient, program.slopes(multipliers))
    assert gradient @ move == pytest.approx(slopes[0] - multipliers @ slopes[1:])


def test_other_kinds_of_problem_are_not_supported(problem):
    assert is_supported(problem)
    x, y = sp.symbols("x y")
    assert not is_supported(read_sympy(x * y, [x**2 <= 1, y**2 <= 1]).problem)
    voltage = problem.variables.polynomials[[0]]
    assert not is_supported(replace(problem, objective=voltage.real))
    assert not is_supported(replace(problem, objective=(voltage * voltage).real))
    unbounded = replace(problem.variables, upper=np.full(len(problem.variables), np.inf))
    assert not is_supported(replace(problem, variables=unbounded))
