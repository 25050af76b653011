"""Integer variables and quotients, from the user's expressions to a checked proof."""

import numpy as np
import pytest
import sympy as sp

import polyopf
from polyopf.model.tolerances import FEASIBILITY
from polyopf.polynomial import minimize_problem
from polyopf.readers.expressions import parse_problem
from polyopf.search.scales import Scales

x, y, z, n, m = sp.symbols("x y z n m")
k, count = sp.Symbol("k", integer=True), sp.Symbol("count", integer=True, positive=True)
SQUARE = [x >= 0.1, x <= 3, y >= 0.1, y <= 3]
PROBLEMS = {
    "two factors": (
        ((n * m - 47) ** 2 + n + m, [n >= 2, n <= 30, m >= 2, m <= 30], [n, m]),
        [{m: 6, n: 8}, {m: 8, n: 6}],
    ),
    "mixed": (((n * x - 47) ** 2 + 1 / x, [x >= 1, x <= 9, n >= 2, n <= 30], [n]), None),
    "assumed, and unbounded": (((k - 1000.7) ** 2, [], []), [{k: 1001}]),
    "positive means at least 1": ((count, [], []), [{count: 1}]),
    "binary": ((n * m - n - 2 * m, [n >= 0, n <= 1, m >= -0.5, m <= 1.5], [n, m]), None),
    "ratio": (((x**2 + y**2 + 1) / (x + y), SQUARE, []), [{x: 0.5**0.5, y: 0.5**0.5}]),
    "in a constraint": ((x + y, [x >= 1, y >= 1, 1 / x + 4 / y <= 1], []), [{x: 3, y: 6}]),
    "nested": ((x + 4 / (1 + 1 / (1 + 1 / x)), [x >= 1, x <= 2], []), [{x: 1}]),
    "poles at both ends": ((1 / (x - 0.1) + 1 / (1.1 - x), [x >= 0.1, x <= 1.1], []), [{x: 0.6}]),
    "a pole in a corner": ((1 / (x + y) + x + 2 * y, [x >= 0, y >= 0], []), [{x: 1, y: 0}]),
    "positive as written": ((x - 4 / ((x - 3 * y) ** 2 + 1), SQUARE, []), None),
    "either sign": ((x**2 + 1 / x**2, [x >= -2, x <= 2], []), [{x: -1}, {x: 1}]),
    "a zero denominator is not feasible": ((k**2 + 1 / (100 * k), [k**2 <= 9], []), [{k: -1}]),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_is_solved_and_the_exact_checker_agrees(name, tmp_path):
    (cost, constraints, integers), minimizers = PROBLEMS[name]
    result = polyopf.minimize(cost, constraints, integer_variables=integers)
    assert (result.status, result.certified) == ("optimal", True)
    assert minimizers is None or result.minimizers == [pytest.approx(p) for p in minimizers]
    for point in result.minimizers:
        assert float(cost.subs(point)) == pytest.approx(result.value, abs=1e-9)
        assert all(point[symbol] == round(point[symbol]) for symbol in integers)
    assert list(result.to_dict()["minimizers"][0]) == [str(symbol) for symbol in point]
    result.save_certificate(tmp_path / "proof")
    found = polyopf.verify(cost, constraints, tmp_path / "proof", integer_variables=integers)
    assert (found.faults, found.status) == ([], "optimal")


def test_all_divisors_are_listed():
    limits = [n >= 1, n <= 36, m >= 1, m <= 36]
    result = polyopf.minimize((n * m - 36) ** 2, limits, integer_variables=[n, m])
    assert [point[m] for point in result.minimizers] == sp.divisors(36)
    assert result.flat


def test_a_proof_for_integers_is_none_for_real_variables(tmp_path):
    problem = (n - 0.5) ** 2, [n >= -3, n <= 3]
    polyopf.minimize(*problem, integer_variables=[n]).save_certificate(tmp_path / "proof")
    with pytest.raises(polyopf.InputError, match="does not fit"):
        polyopf.verify(*problem, tmp_path / "proof")


@pytest.mark.parametrize(
    "constraints",
    [
        [sp.Eq(2 * k, 1 + x), x**2 <= 0.5],
        [k**2 >= 2, k**2 <= 3],
        [sp.Eq(x, 0), y / x <= 1],
        [sp.Eq(x, y), 1 / (x - y) >= 0],
    ],
)
def test_infeasible(constraints, tmp_path):
    result = polyopf.minimize(0, constraints)
    assert (result.status, result.certified) == ("infeasible", True)
    result.save_certificate(tmp_path / "proof")
    assert polyopf.verify(0, constraints, tmp_path / "proof").status == "infeasible"


def test_a_pole_gives_no_bound_and_is_named():
    result = polyopf.minimize(1 / (x - y), [x >= -1, x <= 1, y >= 0, y <= 1], time_limit=5)
    assert (result.status, result.lower_bound) == ("feasible", None)
    assert "1/(x - y)" in result.message


def test_the_value_is_right_next_to_a_pole():
    problem = parse_problem("1/(x - 0.1)")
    assert problem.value(problem.lifts.completed(np.array([0.1, 0, 0]))) == pytest.approx(
        float(1 / (sp.Rational(0.1) - sp.Rational(1, 10)))
    )


def test_a_complex_denominator():
    result = polyopf.minimize(sp.re(1 / z), [sp.Abs(z - 2) <= 1], complex_variables=[z])
    assert result.status == "optimal"
    assert result.minimizers == [pytest.approx({z: 3}, abs=1e-5)]


def test_text_divides_and_keeps_a_factor_that_cancels():
    problem = parse_problem("n^2 + n/n + (n + 3)^-1", ["-2 <= n <= 2"], integers=["n"])
    assert problem.variables.names == ("n", "1/n", "(n + 3)", "1/(n + 3)")
    assert minimize_problem(problem).minimizers == [{"n": 1}]
    with pytest.raises(polyopf.InputError, match="integer variable 'm' is not in the problem"):
        parse_problem("n^2", integers=["m"])


def test_a_violation_does_not_give_a_denominator_its_sign():
    result = polyopf.minimize(y / x, [y >= 1, y <= 2, sp.Eq(x, z**2), z**2 <= 1])
    assert (result.status, result.value) == ("optimal", pytest.approx(1))


def test_a_violation_does_not_keep_a_denominator_from_zero():
    problem = parse_problem("x + 0/(x - z)", ["x == y", "y == z"])
    judge = Scales.of(problem).judge
    assert judge(np.array([1 + 1e-9, 1, 1, 0, 0]))[1] > FEASIBILITY
    problem = parse_problem("x + 0/(x - z)", ["y == z"])
    assert Scales.of(problem).judge(np.array([1 + 1e-9, 1, 1, 0, 0]))[1] <= FEASIBILITY


def test_a_denominator_is_no_integer_variable():
    with pytest.raises(polyopf.InputError, match="'1/x' is not in the problem"):
        parse_problem("1/x", integers=["1/x"])


def test_poles_between_whole_values_have_an_exact_proof(tmp_path):
    cost = k / 10 + (3 + 3 * m - m * n**2 - 4 * n**2 * k) / (2 - n * k)
    constraints = [1 / (2 + 1 / (2 - 4 * k)) >= 3 * m * n + m + 3]
    constraints += [limit for each in (n, m, k) for limit in (each >= -3, each <= 3)]
    result = polyopf.maximize(cost, constraints, integer_variables=[n, m], threads=1)
    assert result.minimizers == [{k: 1, m: -1, n: 3}]
    result.save_certificate(tmp_path / "proof")
    found = polyopf.verify(cost, constraints, tmp_path / "proof", integer_variables=[n, m])
    assert (found.faults, found.status) == ([], "optimal")


@pytest.mark.parametrize(("radius", "value"), [(3.1, -3), (0.6, None)])
def test_integers_beside_complex_variables(radius, value, tmp_path):
    kinds = {"integer_variables": [n, m], "complex_variables": [z]}
    problem = n + m, [sp.Eq(z, n + sp.I * m), sp.Abs(z - 0.5 - sp.I / 2) <= radius]
    result = polyopf.minimize(*problem, **kinds)
    assert (result.status, result.value) == ("infeasible" if value is None else "optimal", value)
    result.save_certificate(tmp_path / "proof")
    found = polyopf.verify(*problem, tmp_path / "proof", **kinds)
    assert (found.faults, found.status) == ([], result.status)
