"""Roots, powers, absolute values, maxima and minima."""

import json
import random
import zipfile
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp

import polyopf
from polyopf.model import Relation
from polyopf.polynomial import minimize_problem
from polyopf.readers.expressions import parse_problem
from polyopf.readers.symbolic import read_sympy

x, y, z = sp.symbols("x y z")
R = sp.Rational
BOX = [x >= -1, x <= 2, y >= -1, y <= 2]
EXPONENTS = [R(1, 2), R(2, 3), R(67, 100), R(15, 23), R(3, 2), R(13, 10), R(-1, 2), R(-71, 100)]

KNOWN = {
    "all at once": (sp.sqrt(x) + abs(y - 1) + sp.Max(x, y) + x ** R(3, 2), [], 1),
    "a median": (abs(x) + abs(x - 1) + abs(x - 5), [], 5),
    "Fermat's point": (
        sum(sp.sqrt((x - a) ** 2 + (y - b) ** 2) for a, b in [(-1, 0), (1, 0), (0, 3)]),
        [],
        3 + 3**0.5,
    ),
    "an ellipse's norm": (sp.sqrt(2 * x**2 + 2 * x * y + 3 * y**2), [x >= 1], (5 / 3) ** 0.5),
    "an irrational weight": (sp.sqrt(x**2 + sp.pi) + x / 2, [], (0.75 * np.pi) ** 0.5),
    "a utility": (-sp.sqrt(x) - 2 * sp.sqrt(y), [x + y <= 5], -5),
    "a negative power": (x**-0.5 + x / 16, [], 0.75),
    "outside a diamond": (x**2 + 2 * y**2, [abs(x) + abs(y) >= 1], 2 / 3),
    "the farthest of three": (-sp.Max(x, y, 1 - x - y), BOX, -3),
    "a domain that is not convex": (x**2 + sp.sqrt(abs(x) - 1), [], 1),
    "a third, as Python gives it": (x - 3 * x ** (1 / 3), [], -2),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_optima_are_found_and_proven(name, tmp_path):
    cost, constraints, optimum = KNOWN[name]
    result = polyopf.minimize(cost, constraints, threads=1, max_minimizers=1)
    assert (result.status, result.certified) == ("optimal", True)
    assert result.lower_bound <= optimum + 1e-12
    assert result.value == pytest.approx(optimum, rel=1e-4)
    assert set(result.minimizers[0]) == cost.free_symbols
    result.save_certificate(tmp_path / "proof")
    assert polyopf.verify(cost, constraints, tmp_path / "proof").status == "optimal"


def test_a_signomial_problem_of_minlplib(outside):
    entries = json.loads(outside("problems/public.json").read_text())
    (entry,) = (each for each in entries if each["name"] == "ex7_2_4")
    problem = parse_problem(entry["minimize"], entry["subject_to"])
    result = minimize_problem(problem, time_limit=300, max_minimizers=1)
    assert (result.status, result.certified) == ("optimal", True)
    assert result.value == pytest.approx(entry["optimum"], rel=1e-4)
    assert result.lower_bound <= entry["optimum"] + 1e-6  # that was found within a tolerance


def random_function(chance, depth):
    """An expression that is defined on all of `BOX`."""
    linear = chance.randint(1, 3) * chance.choice([x, y]) + chance.randint(-2, 2) * y - R(1, 3)
    if not depth:
        return chance.choice([linear, linear, x * y - linear])
    inner = random_function(chance, depth - 1)
    return chance.choice([-1, 1]) * chance.choice(
        [
            abs(inner),
            sp.Max(inner, linear),
            sp.Min(inner, linear, 1),
            sp.sqrt(inner**2 + 1),
            (abs(inner) + R(1, 2)) ** chance.choice(EXPONENTS),
            (chance.choice([x, y]) + 1) ** chance.choice(EXPONENTS[:6]) + inner,
            x * abs(linear),
        ]
    )


def check_against_a_grid(seed, folder):
    chance = random.Random(seed)
    cost = random_function(chance, 2) + random_function(chance, 1)
    limited = random_function(chance, 1)
    grid = np.meshgrid(*[np.linspace(-1, 2, 601)] * 2)
    costs, levels = np.broadcast_arrays(*sp.lambdify([x, y], [cost, limited])(*grid), grid[0])[:2]
    level = R(f"{np.median(levels) + 0.01:.2f}")
    constraints = [sp.Le(limited, level), *BOX]
    least = costs[levels <= float(level)].min()
    result = polyopf.minimize(cost, constraints, threads=1, max_minimizers=1)
    assert (result.status, result.certified) == ("optimal", True)
    assert result.lower_bound <= least + 1e-12
    assert result.value <= least + 1e-4 * max(abs(least), 1)
    point = result.minimizers[0]
    assert float(cost.subs(point)) == pytest.approx(result.value, abs=1e-7)
    assert limited.subs(point) <= level + 1e-6
    result.save_certificate(folder / "proof")
    assert polyopf.verify(cost, constraints, folder / "proof").status == "optimal"


@pytest.mark.parametrize("seed", range(8))
def test_random_problems_agree_with_a_grid(seed, tmp_path):
    check_against_a_grid(seed, tmp_path)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("exponent", [*EXPONENTS, R(1, 463), R(22, 7), R(123456, 10**5)], ids=str)
def test_a_power_is_held_to_its_value_by_rows_of_low_degree(exponent, sign):
    problem = read_sympy(sign * x**exponent).problem
    assert problem.polynomials.degrees.max() <= 4
    for base in (0.01, 1, 30):
        point = problem.lifts.completed(np.full(len(problem.variables), float(base)))
        assert problem.value(point) == pytest.approx(sign * base ** float(exponent))
        assert problem.violation(point) < 1e-9
    if exponent in EXPONENTS:
        result = polyopf.minimize(sign * x**exponent, [sp.Eq(x, 3)], threads=1, max_minimizers=1)
        assert result.lower_bound == pytest.approx(sign * 3 ** float(exponent), rel=1e-4)


@pytest.mark.parametrize(
    ("cost", "is_convex"),
    [
        (abs(x) + sp.Max(x, y, abs(y - 1)) - sp.Min(x, 2 * y), True),
        (sp.Max(0, x - y) ** 2 + abs(x) ** R(3, 2), True),
        (sp.sqrt(x**2 + (y - 1) ** 2) - (1 - x**2) ** R(1, 3) + y**-0.71, True),
        (-abs(x), False),
        (sp.Max(x, y) ** 2, False),
        (y * abs(x), False),
        (sp.sqrt(x), False),
        (-sp.sqrt(abs(x) - 1), False),
    ],
    ids=str,
)
def test_only_what_is_not_convex_gets_an_equality(cost, is_convex):
    problem = read_sympy(cost).problem
    assert (Relation.ZERO not in problem.constraints.relation) == is_convex


def test_text_and_sympy_state_one_function():
    text = parse_problem("sqrt(x) + abs(y - 1) * max(x, y, 1) - Min(x^2, y)^1.5 + (8/27)^(2/3)")
    point = text.lifts.completed(np.array([2.0, 0.25, *[0] * len(text.lifts)]))
    assert text.value(point) == pytest.approx(2**0.5 + 0.75 * 2 - 0.125 + 4 / 9)


def test_a_rounded_exponent_is_the_simple_fraction_and_a_short_decimal_is_itself():
    def exponent(text):
        return parse_problem(text).lifts.written[0].exponent

    assert exponent("x^0.3333333333333333") == exponent("x^0.333333333333333") == Fraction(1, 3)
    assert exponent("x^0.3333") == Fraction(3333, 10000)


def test_a_point_is_moved_into_the_domain_of_its_roots():
    lifts = read_sympy(sp.sqrt(x) + abs(y)).problem.lifts
    assert lifts.in_domain(np.array([-1e-9, -1e-9, 0, 0]))[:2].tolist() == [0, -1e-9]


def test_a_sum_that_is_shared_states_what_its_copy_does():
    shared = abs(x) + y
    constraints = read_sympy(shared, [shared <= 1]).problem.constraints
    assert constraints.relation[0] == Relation.NORM


def test_a_root_has_no_point_outside_its_domain():
    assert polyopf.minimize(sp.sqrt(x - 2), [x <= 1]).status == "infeasible"


def test_the_modulus_of_a_complex_variable():
    result = polyopf.minimize(abs(z - 3 - 4 * sp.I), [abs(z) <= 1], complex_variables=[z])
    assert (result.status, result.value) == ("optimal", pytest.approx(4, abs=1e-5))


def test_a_file_cannot_use_the_tolerance_of_a_root(tmp_path):
    problem = -sp.sqrt(x), [x <= 0]
    polyopf.minimize(*problem).save_certificate(tmp_path / "proof")
    with zipfile.ZipFile(tmp_path / "proof") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(parts["header.json"])
    header["claims"] |= {"value": -0.0009, "lower_bound": None, "status": "feasible"}
    parts |= {"header.json": json.dumps(header), "points.json": "[[0, 0.0009]]"}
    with zipfile.ZipFile(tmp_path / "forged", "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    assert "value is 0," in polyopf.verify(*problem, tmp_path / "forged").faults[0]


def test_for_all_takes_no_root():
    with pytest.raises(polyopf.InputError, match=r"constraint 1: sqrt\(x\).*ForAll"):
        polyopf.minimize(y, [polyopf.ForAll([x], y + sp.sqrt(x) >= x)])
