"""Exact bounds where no variable has a range."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp

import polyopf
from polyopf.polynomial import minimize_problem
from polyopf.readers.expressions import parse_problem
from polyopf.search.dual.exact.rounding import as_squares, solved_near

x, y, z = sp.symbols("x y z")
ROOTS = [u * (u**2 - v**2) * (u**2 + v**2 - 3 * w**2) for u, v, w in ((x, y, z), (z, x, y))]
PROBLEMS = {
    "Motzkin": (x**4 * y**2 + x**2 * y**4 - 6 * x**2 * y**2 + 8, [], 0, "multiplier 1"),
    "a line of zeros, expanded": (sp.expand((x - 2 * y) ** 2 + 3), [], 3, "multiplier 0"),
    "a curve of zeros, expanded": (sp.expand((y - x**2) ** 2), [], 0, "multiplier 0"),
    "an open set": (x**3 - (x - y) ** 2 + y**3, [x >= 0, y >= 0, x + y >= 1], 0, "exact squares"),
    "written squares": (ROOTS[0] ** 2 / 3 + z**2 * ROOTS[1] ** 2 - 2, [], -2, "as written"),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_bound_passes_the_exact_checker(name, tmp_path):
    cost, constraints, optimum, step = PROBLEMS[name]
    result = polyopf.minimize(cost, constraints, threads=1)
    assert (result.status, result.certified) == ("optimal", True)
    assert result.lower_bound <= optimum
    assert any(step in each.step for each in result.rounds)
    result.save_certificate(tmp_path / "proof")
    assert polyopf.verify(cost, constraints, tmp_path / "proof").status == "optimal"


def test_mirror_images_are_all_returned():
    result = polyopf.minimize(PROBLEMS["Motzkin"][0])
    signs = {(np.sign(point[x]), np.sign(point[y])) for point in result.minimizers}
    assert len(signs) == len(result.minimizers) == 4


def test_text_keeps_its_squares_and_their_signs():
    problem = parse_problem("5 - (x*y - 1)^4 / 2 - 3*(x - y)^2", maximize=True)
    assert [weight for weight, _ in problem.written_squares] == [Fraction(1, 2), 3]
    assert minimize_problem(problem, True).upper_bound == pytest.approx(5, abs=1e-12)
    assert parse_problem("-(x - y)^2 + (x - y)^3").written_squares == ()


def test_rounding_meets_equations_exactly_and_refuses_what_is_not_definite():
    equations = [
        {0: Fraction(3), 1: Fraction(1), -1: Fraction(-1)},
        {1: Fraction(1), 2: Fraction(-7)},
    ]
    u, v, w = solved_near(equations, np.array([0.1, 0.7, 0.1]), late=1)
    assert (3 * u + v, v) == (1, 7 * w)
    assert float(u) == u == pytest.approx(0.1)
    assert solved_near([*equations, {0: Fraction(3), 2: Fraction(7)}], np.zeros(3), 1) is None
    basis = [{(): 1}, {(4,): 1}]
    assert as_squares([Fraction(1), Fraction(1), Fraction(1) - Fraction(1, 10**20)], basis) is None
