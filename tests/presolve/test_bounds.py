from dataclasses import replace
from fractions import Fraction
from itertools import combinations_with_replacement
from math import inf, prod, sqrt

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from polyopf.model import Kind, Polynomials, ProblemBuilder
from polyopf.model import monomials as mono
from polyopf.presolve.bounds import derive_bounds, monomial_ranges
from polyopf.readers.symbolic import PSD, read_sympy

pytestmark = pytest.mark.filterwarnings("error")
x, y, z = sp.symbols("x y z")


def bounds(*constraints):
    """Rows of (lower, upper); z is complex."""
    variables = derive_bounds(read_sympy(0, constraints, complex_variables=z).problem).variables
    return np.column_stack([variables.lower, variables.upper])


def test_plain_bounds_are_exact():
    assert bounds(x >= 0, x <= 1, y >= -0.25, 3 * y <= 0).tolist() == [[0, 1], [-0.25, 0]]
    assert bounds(sp.Eq(x, 0.375)).tolist() == [[0.375, 0.375]]


def test_a_rounded_bound_moves_outwards():
    (low, high), _ = bounds(x >= 0.1, x <= 0.3, y >= 0)
    assert low < sp.Rational(1, 10) < low + 1e-15
    assert high - 1e-15 < sp.Rational(3, 10) < high


@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        ([x**2 + y**2 <= 4], [[-2, 2], [-2, 2]]),
        ([sp.Eq((x - 3) ** 2 + 4 * (y + 5) ** 2, 4)], [[1, 5], [-6, -4]]),
        ([sp.Eq(x**2, 1), sp.Eq(y**2, y)], [[-1, 1], [0, 1]]),
        ([x**4 + y**6 <= 64], [[-sqrt(8), sqrt(8)], [-2, 2]]),
        ([x**2 <= 4, y <= x**3 + 1, y >= x**2], [[-1, 2], [0, 9]]),
        ([x >= 0, y >= 0, x + 2 * y <= 4], [[0, 4], [0, 2]]),
        ([x >= 0, y <= 2, x * y >= 1], [[0.5, inf], [0, 2]]),
        ([x >= 0, x**2 >= 4], [[2, inf]]),
        ([sp.sqrt((x - 1) ** 2 + y**2) <= 2], [[-1, 3], [-2, 2]]),
        ([sp.sqrt((x - y) ** 2 + (x + y) ** 2) <= 2], [[-sqrt(2), sqrt(2)]] * 2),
        ([abs(x) <= y], [[-inf, inf], [0, inf]]),
        ([abs(z) ** 2 <= 4, abs(z) ** 2 >= 1], [[1, 2]]),
        ([abs(z - sp.I) ** 2 <= 1, sp.Eq(x, sp.re(z))], [[-2, 2], [0, 2]]),
        ([abs(z) <= 3], [[0, 3]]),
        ([abs(z - 3 - 4 * sp.I) <= 1], [[4, 6]]),
        ([sp.sqrt(abs(z) ** 2 + x**2) <= 2], [[-2, 2], [0, 2]]),
        ([PSD([[1 - x**2, y], [y, 1]])], [[-1, 1], [-1, 1]]),
        ([x**2 + x * y + y**2 <= 3], [[-2, 2], [-2, 2]]),
        ([(x - y - 100) ** 2 + (y - 7) ** 2 <= 1], [[107 - sqrt(2), 107 + sqrt(2)], [6, 8]]),
        ([x**2 - y**2 <= 1, x * y <= 1], [[-inf, inf], [-inf, inf]]),
        ([(x - y) ** 2 <= 1], [[-inf, inf], [-inf, inf]]),
    ],
    ids=str,
)
def test_finds_the_bounds_worked_by_hand(constraints, expected):
    found = bounds(*constraints)
    assert found == pytest.approx(np.array(expected), abs=1e-6)
    assert (found * [-1, 1] >= np.array(expected) * [-1, 1]).all()


@pytest.mark.parametrize(
    "constraints",
    [
        [(x - 1) ** 2 <= 1, (x - y) ** 2 <= 1],
        [(x - 1) ** 4 + (y + 2) ** 4 <= 1],
        [x**2 + y**2 <= -1],
        [x >= 2, x <= 1],
        [x >= 2, x**2 + y**2 <= 1],
    ],
    ids=str,
)
def test_bounds_are_finite_and_in_order(constraints):
    found = bounds(*constraints)
    assert np.isfinite(found).all()
    assert (found[:, 0] < found[:, 1]).all()


def test_an_infeasible_problem_keeps_its_first_finite_box():
    assert bounds(x**2 + y**2 <= 1, x + y >= 2) == pytest.approx(np.array([[-1, 1], [-1, 1]]))


def test_symmetric_problems_get_symmetric_bounds():
    w = sp.Symbol("w")
    found = bounds(0.3 * (w**4 + x**4 + y**4) - 0.7 * (w**2 + x**2 + y**2) <= 1.1)
    assert len(set((found * [-1, 1]).ravel())) == 1
    found = bounds(x**2 + 0.3 * x * y + 0.7 * y**2 <= 0.1)
    assert (found[:, 0] == -found[:, 1]).all()


def test_follows_a_chain():
    v = sp.symbols("v:30")
    found = bounds(v[0] >= 0, v[-1] <= 1, *(v[i] <= v[i + 1] for i in range(29)))
    assert found == pytest.approx(np.tile([0, 1], (30, 1)))


def test_a_bounded_problem_is_returned_as_it_is():
    builder = ProblemBuilder()
    builder.variables(["x"], lower=0, upper=1)
    problem = builder.build()
    assert derive_bounds(problem) is problem


def tight_at(point, words, coefficients):
    """A polynomial with the least float constant that makes it non-negative at the point."""
    value = sum(
        Fraction(c) * prod(Fraction(point[i]) for i in word)
        for c, word in zip(coefficients, words, strict=True)
    )
    constant = float(-value)
    constant = np.nextafter(constant, inf) if constant < -value else constant
    letters = [np.sort(mono.letters(np.array([word], int))) for word in [*words, ()]]
    row = np.zeros(len(letters), int)
    return Polynomials.from_terms(1, row, mono.stack(letters), np.append(coefficients, constant))


@settings(max_examples=150)
@given(st.integers(0, 10**9))
def test_no_feasible_point_is_cut_even_by_rounding(seed):
    rng = np.random.default_rng(seed)
    count, builder = rng.integers(1, 4), ProblemBuilder()
    point = rng.normal(size=count) * 10.0 ** rng.integers(-4, 5) * (rng.random(count) > 0.1)
    variables = builder.variables(list("abc")[:count])
    for side in (1, -1):  # faces of a box through the point make the other bounds tight
        faces = np.flatnonzero(rng.random(count) < 0.4)
        builder.nonnegative(((variables - point) * side)[faces], ["face"] * len(faces))
    for _ in range(rng.integers(1, 4)):
        degree = rng.choice([1, 2, 2, 3, 4])
        choices = [
            w for d in range(degree) for w in combinations_with_replacement(range(count), d + 1)
        ]
        words = [word for word in choices if rng.random() < 0.5]
        coefficients = list(rng.normal(size=len(words)))
        words += [(i,) * degree for i in range(count)]
        coefficients += list(-3 * rng.random(count))
        builder.nonnegative(tight_at(point, words, coefficients), ["tight"])
    found = derive_bounds(builder.build()).variables
    assert (found.lower <= point).all()
    assert (point <= found.upper).all()


@settings(max_examples=60)
@given(st.integers(0, 10**9))
def test_no_feasible_point_of_complex_norm_or_matrix_constraints_is_cut(seed):
    rng, builder = np.random.default_rng(seed), ProblemBuilder()
    v = builder.variables(["x", "y", "z"], np.array([Kind.REAL, Kind.REAL, Kind.COMPLEX]))
    point = rng.integers(-3, 4, 3) + np.array([0, 0, 1j * rng.integers(-3, 4)])

    def vanishing():
        a, b = v[rng.integers(0, 3, 2)], v[rng.integers(0, 3, 2)]
        weights = rng.integers(-2, 3, (2, 2)) + 1j * rng.integers(-1, 2, (2, 2))
        p = (a * weights[0] + a * b.conj() * weights[1] * (rng.random() < 0.5)).summed()
        return p - p(point)

    ball = (v * v.conj() * rng.integers(0, 2, 3)).summed()
    builder.nonnegative(ball(point).real - ball + vanishing().real, ["ball"])
    builder.norm([vanishing().real + 3, vanishing().imag - 4], vanishing().real + 5, ["norm"])
    corner = vanishing() + 2j
    entries = [vanishing().real + 1, corner, corner.conj(), vanishing().real + 4]
    builder.semidefinite(Polynomials.concatenate(entries), "matrix")
    found = derive_bounds(builder.build()).variables
    sizes = np.append(point[:2].real, abs(point[2]))
    assert (found.lower <= sizes).all()
    assert (sizes <= found.upper).all()


def test_monomial_ranges():
    problem = read_sympy(0, variables=[*sp.symbols("a b c"), z], complex_variables=z).problem
    box = {"lower": np.array([-2, 0, -inf, 0.5]), "upper": np.array([3, 0, -1, 2])}
    a, b, c, w, bar = 4, 8, 12, 18, 19
    expected = {
        (0, 0, 0): (1, 1),
        (0, a, a): (0, 9),
        (a, a, a): (-8, 27),
        (0, b, c): (0, 0),
        (0, c, c): (1, inf),
        (a, a, c): (-inf, 0),
        (0, w, bar): (0.25, 4),
        (a, w, bar): (-8, 12),
        (a, w, w): (-12, 12),
    }
    low, high = monomial_ranges(np.array(list(expected)), replace(problem.variables, **box))
    exact = np.array(list(expected.values()))
    assert np.column_stack([low, high]) == pytest.approx(exact)
    assert (low <= exact[:, 0]).all()
    assert (high >= exact[:, 1]).all()
