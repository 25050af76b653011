"""Ipopt's derivatives against finite differences, and its answers against hand calculations."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import sympy as sp
from scipy import sparse

from polyopf.deadline import Deadline
from polyopf.model import Polynomials
from polyopf.model import monomials as mono
from polyopf.options import Options
from polyopf.readers.symbolic import read_sympy
from polyopf.search.core import Search
from polyopf.search.primal.derivatives import nlp_functions
from polyopf.search.primal.ipopt import Ipopt
from polyopf.search.primal.local_solve import solve_from
from polyopf.search.task import Task

x, y, z = sp.symbols("x y z")


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in moves]).T / (2 * step)


@pytest.mark.parametrize("squared", [0.0, 0.4])
@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.parametrize("seed", range(2))
def test_derivatives_match_finite_differences(seed, degree, squared):
    rng, count = np.random.default_rng(seed), 5
    alphabet = np.append(0, mono.letters(np.arange(count), np.zeros(count, bool)))
    words = np.sort(rng.choice(alphabet, (30, degree)), axis=1).astype(np.int32)
    stack = Polynomials.from_terms(7, rng.integers(7, size=30), words, rng.normal(size=30))
    linear, quadratic = (
        sparse.csr_array(rng.normal(size=(4, 7)) * (rng.random((4, 7)) < share))
        for share in (0.5, squared)
    )
    nlp, given = nlp_functions(stack, count, linear, quadratic)
    point, weights = rng.uniform(-1, 1, count), rng.normal(size=4)

    def rows(at):
        return linear @ stack(at).real + quadratic @ stack(at).real ** 2

    def jacobian(at):
        return np.vstack([given["grad_f"](at, [])[1].full().T, given["jac_g"](at, [])[1].full()])

    values = ca.Function("rows", [nlp["x"]], [ca.vertcat(nlp["f"], nlp["g"])])(point)
    assert values.full().ravel() == pytest.approx(rows(point))
    assert jacobian(point) == pytest.approx(differences(rows, point), abs=1e-6)
    hessian = given["hess_lag"](point, [], weights[0], weights[1:]).full()
    expected = differences(lambda at: weights @ jacobian(at), point)
    assert hessian == pytest.approx(np.triu(expected), abs=1e-6)


def descend(cost, constraints, start, near=False, deadline=None, polar=False, **more):
    problem = read_sympy(cost, constraints, **more).problem
    return problem, Ipopt(problem, polar)(np.array(start), near, deadline or Deadline())


@pytest.mark.parametrize(
    ("cost", "constraints", "expected"),
    [
        (3 * x + 4 * y, [x**2 + y**2 <= 25], [-3, -4]),
        (3 * x + 4 * y, [sp.sqrt(x**2 + y**2) <= 5], [-3, -4]),
        (y, [sp.Abs(x - 1) <= y, x >= 3], [3, 2]),
        (x**2 + y**2, [sp.Eq(x * y, 4), x >= 0], [2, 2]),
        (x, [sp.Eq(x + y, 3), sp.Eq(x - y, 1), sp.Eq(x * y, 2)], [2, 1]),
    ],
    ids=["disc", "norm", "varying norm", "equality", "more equalities than variables"],
)
def test_finds_the_minimum_with_a_stationary_lagrangian(cost, constraints, expected):
    problem, solution = descend(cost, constraints, [1.0, 0.5])
    assert solution.point == pytest.approx(expected, abs=1e-6)
    assert problem.violation(solution.point) < 1e-7
    slope = differences(lambda at: solution.weights @ problem.polynomials(at).real, solution.point)
    assert slope == pytest.approx([0, 0], abs=1e-5)
    assert solution.weights[0] == 1


@pytest.mark.parametrize("polar", [False, True])
def test_a_complex_variable(polar):
    cost = sp.Abs(z - 3 - 4 * sp.I) ** 2
    _, solution = descend(
        cost, [sp.Abs(z) ** 2 <= 1], [0.1 + 0j], polar=polar, complex_variables=[z]
    )
    assert solution.point == pytest.approx([0.6 + 0.8j], abs=1e-6)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_near_start_stays_in_its_basin(side):
    _, solution = descend(x - x**2, [x >= -1, x <= 1], [0.95 * side], near=True)
    assert solution.point == pytest.approx([side], abs=1e-6)


@pytest.mark.parametrize(("on", "expected"), [(0, [0, 3, 0]), (1, [2, 1, 1])])
def test_a_fixed_variable_keeps_its_value_and_the_multipliers_their_rows(on, expected):
    """The cheap supply `x` is between 1 and 2 if `z` is 1, or else off. `y` sets the price."""
    rows = [sp.Eq(x + y, 3), x >= z, x <= 2 * z, y >= 0, sp.Eq(z**2, z), z <= 1]
    problem = read_sympy(x + 5 * y + z, rows).problem
    end = Ipopt(problem)(np.array([0.5, 0.5, on]), False, Deadline(), np.array([2]))
    assert (end.converged, end.point[2]) == (True, on)
    assert end.point == pytest.approx(expected, abs=1e-6)
    assert len(end.weights) == problem.polynomials.count
    assert abs(end.weights[1]) == pytest.approx(5)


def test_a_fractional_end_is_rounded_and_solved_again():
    problem = read_sympy((x - 1.4) ** 2 + (y - x) ** 2, [x >= 0, x <= 3]).problem
    problem = replace(problem, integers=np.array([0]))
    task = Task(problem, lambda at: (problem.value(at), problem.violation(at)), [Ipopt(problem)])
    search = Search(task, Options(), Deadline())
    solve_from(search, np.zeros(2), near=False)
    assert search.point == pytest.approx([1, 1], abs=1e-6)


def test_an_expired_deadline_stops_before_the_first_step():
    _, solution = descend((x - 5) ** 4, [], [1.0], deadline=Deadline(0.0))
    assert solution.point == pytest.approx([1.0])


def test_an_options_file_in_the_working_folder_is_ignored(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("keep me\n")
    (tmp_path / "ipopt.opt").write_text("output_file notes.txt\nprint_level 5\nmax_iter 0\n")
    _, solution = descend((x - 5) ** 2, [], [1.0])
    assert solution.point == pytest.approx([5])
    assert (tmp_path / "notes.txt").read_text() == "keep me\n"
    assert capfd.readouterr().out == ""
