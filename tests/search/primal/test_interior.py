"""The own interior-point method against dense algebra, finite differences and Ipopt."""

from unittest.mock import patch

import numpy as np
import pytest
import sympy as sp
from scipy import sparse

from polyopf.backends.schur.indefinite import Indefinite
from polyopf.backends.schur.native.loading import LOADER
from polyopf.deadline import Deadline
from polyopf.opf import load_network
from polyopf.opf.formulation import formulate
from polyopf.opf.grid import Grid
from polyopf.readers.symbolic import read_sympy
from polyopf.search.primal import ipopt
from polyopf.search.primal.interior.functions import Functions
from polyopf.search.primal.interior.method import solve_interior
from polyopf.search.primal.ipopt import Ipopt
from polyopf.search.primal.nlp import Nlp

pytest.importorskip("numba")

x, y, z = sp.symbols("x y z")


@pytest.fixture(scope="module")
def kernels():
    return LOADER.wait(Deadline())


def differences(function, point, step=1e-6):
    moves = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in moves]).T / (2 * step)


def local_problem(case):
    """The problem of a case's local solves, and the file's point."""
    formulation = formulate(Grid.of(load_network(case)))
    point = formulation.stated.state.point(formulation.grid.start)
    return formulation.local.problem, formulation.local.point(point)


@pytest.mark.parametrize(("pairs", "density"), [(1, 1.0), (40, 0.02), (150, 0.005), (60, 0.3)])
def test_the_factor_solves_and_counts_negative_eigenvalues(kernels, pairs, density):
    """Every diagonal entry is zero, so that no first pivot is of size 1."""
    rng = np.random.default_rng(pairs)
    lower = np.tril(
        rng.normal(size=(2 * pairs,) * 2) * (rng.random((2 * pairs,) * 2) < density), -1
    )
    lower[np.arange(1, 2 * pairs, 2), np.arange(0, 2 * pairs, 2)] = 5.0
    matrix = lower + lower.T
    row, column = np.nonzero(lower)
    factor = Indefinite(kernels, row, column, np.arange(2 * pairs) // 2)
    assert factor.factor(0 * lower[row, column]) is None
    assert factor.factor(np.nan * lower[row, column]) is None
    assert factor.factor(lower[row, column]) == (np.linalg.eigvalsh(matrix) < 0).sum()
    right = rng.normal(size=2 * pairs)
    assert matrix @ factor.solve(right) == pytest.approx(right, abs=1e-8)


@pytest.mark.parametrize("polar", [False, True])
def test_derivatives_match_finite_differences(polar):
    nlp = Nlp(local_problem("pglib_opf_case5_pjm")[0], polar)
    rng = np.random.default_rng(0)
    free = np.arange(nlp.count) % 4 > 0
    functions = Functions(nlp, free)
    point = rng.uniform(0.5, 1, nlp.count)
    weights = rng.normal(size=nlp.linear.shape[0])

    def gradient(at):
        functions.values(at)
        return functions.gradient(weights)

    slopes = differences(functions.values, point)
    curvature = differences(gradient, point)[free][:, free]
    assert gradient(point) == pytest.approx(weights @ slopes, rel=1e-6, abs=1e-4)
    jacobian = functions.pattern.copy()
    jacobian.data = functions.jacobian()
    assert jacobian.toarray() == pytest.approx(slopes[:, free], rel=1e-6, abs=1e-4)
    hessian = sparse.coo_array((functions.hessian(weights), functions.pairs), curvature.shape)
    assert hessian.toarray() == pytest.approx(np.triu(curvature), rel=1e-6, abs=1e-4)


@pytest.mark.parametrize("near", [False, True])
@pytest.mark.parametrize(
    ("cost", "constraints", "expected"),
    [
        (3 * x + 4 * y, [x**2 + y**2 <= 25], [-3, -4]),
        (3 * x + 4 * y, [sp.sqrt(x**2 + y**2) <= 5], [-3, -4]),
        (x**2 + y**2, [sp.Eq(x * y, 4), x >= 0], [2, 2]),
        ((x - 2) ** 2 + (y - x) ** 2, [], [2, 2]),
        (x * y + y**2, [sp.Eq(x, 2), y >= -5], [2, -1]),
    ],
    ids=["disc", "norm", "equality", "no constraint", "fixed variable"],
)
def test_finds_the_minimum_with_a_stationary_lagrangian(kernels, cost, constraints, expected, near):
    problem = read_sympy(cost, constraints).problem
    start = 0.99 * np.array(expected) if near else np.array([1.0, 0.5])
    end = solve_interior(kernels, Nlp(problem, False), start, near, Deadline())
    assert end.converged
    assert end.point == pytest.approx(expected, abs=1e-6)
    slope = differences(lambda at: end.weights @ problem.polynomials(at).real, end.point)
    assert slope == pytest.approx([0, 0], abs=1e-5)


def test_twins_leave_their_saddle_point(kernels):
    rows = [sp.Eq(x + y, 1), x >= 0, y >= 0]
    nlp = Nlp(read_sympy(x * y, rows).problem, False)
    end = solve_interior(kernels, nlp, np.array([0.5, 0.5]), False, Deadline())
    assert sorted(end.point) == pytest.approx([0, 1], abs=1e-6)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_near_start_stays_in_its_basin(kernels, side):
    nlp = Nlp(read_sympy(x - x**2, [x >= -1, x <= 1]).problem, False)
    end = solve_interior(kernels, nlp, np.array([0.95 * side]), True, Deadline())
    assert end.point == pytest.approx([side], abs=1e-6)


@pytest.mark.parametrize("case", ["case30_ieee__sad", "case89_pegase__api", "case300_ieee"])
def test_a_network_gets_ipopts_point_and_multipliers(kernels, case):
    problem, start = local_problem("pglib_opf_" + case)
    ours = solve_interior(kernels, Nlp(problem, True), start, False, Deadline())
    theirs = Ipopt(problem, polar=True, careful=True)(start, False, Deadline())
    assert ours.converged
    assert problem.violation(ours.point) < 1e-7
    assert problem.value(ours.point) == pytest.approx(problem.value(theirs.point), rel=1e-7)
    assert ours.weights == pytest.approx(theirs.weights, abs=1e-4 * np.abs(theirs.weights).max())


def test_an_expired_deadline_stops_before_the_first_step(kernels):
    problem, start = local_problem("case9")
    end = solve_interior(kernels, Nlp(problem, True), start, False, Deadline(0.0))
    assert (end.converged, end.iterations) == (False, 0)


def test_an_infeasible_program_is_given_up_early(kernels):
    nlp = Nlp(read_sympy(x, [x**2 + y**2 <= 1, x + y >= 3]).problem, False)
    end = solve_interior(kernels, nlp, np.zeros(2), False, Deadline())
    assert end is None or (not end.converged and end.iterations < 50)


def test_ipopt_takes_a_large_program_that_the_method_cannot(kernels):
    problem = read_sympy(x, [sp.Eq(x + y, 3), sp.Eq(x - y, 1), sp.Eq(x * y, 2)]).problem
    assert solve_interior(kernels, Nlp(problem, False), np.ones(2), False, Deadline()) is None
    with patch.object(ipopt, "LARGE_VARIABLES", 1):
        assert Ipopt(problem)(np.ones(2), False, Deadline()).point == pytest.approx([2, 1])
