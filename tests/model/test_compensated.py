"""Arithmetic in pairs of doubles against exact fractions, and what it is there for."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y

import polyopf
from polyopf.model import compensated
from polyopf.model.exact import terms_of
from polyopf.readers.symbolic import read_sympy
from polyopf.search.scales import Scales

EPS = Fraction(np.finfo(float).eps)


def test_sums_that_cancel_keep_their_digits():
    random = np.random.default_rng(0)
    large = random.normal(size=300) * 10.0 ** random.uniform(-20, 20, 300)
    values = np.concatenate([large, random.normal(size=300), -large])
    group = np.tile(random.integers(10, size=300), 3)
    high, low = compensated.sums(values * (1 - 2j), group, 11)
    for each in range(11):
        own = [Fraction(value) for value in values[group == each]]
        allowed = (2 * len(own) * EPS) ** 2 * sum(map(abs, own))
        assert abs(Fraction(high[each].real) + Fraction(low[each].real) - sum(own)) <= allowed
        missed = Fraction(high[each].imag) + Fraction(low[each].imag) + 2 * sum(own)
        assert abs(missed) <= 2 * allowed


def test_sums_near_overflow_are_ordinary():
    values = np.array([1e308, -5e307, 1e300, np.inf, 1.0])
    found = np.add(*compensated.sums(values, np.array([0, 0, 0, 1, 1]), 2))
    assert found.tolist() == [pytest.approx(5.0000001e307), np.inf]


def test_products_are_exact():
    random = np.random.default_rng(0)
    left, right = random.normal(size=(2, 200)) * 10.0 ** random.uniform(-100, 100, (2, 200))
    high, low = compensated.products(left * 1j, right)
    for a, b, first, second in zip(left, right, high.imag, low.imag, strict=True):
        assert Fraction(first) + Fraction(second) == Fraction(a) * Fraction(b)


def test_a_shift_rounds_only_what_is_left():
    """The terms that cancel are 10^13 times the constant that remains."""
    cost = sp.expand((x - 1000) ** 4 + (x - 1000) * (y + 300) ** 2 + 1)
    centre, scale = np.array([1000.1, -299.7]), np.array([0.3, 2.0])
    moves = zip((x, y), map(sp.Rational, centre), map(sp.Rational, scale), strict=True)
    exact = sp.Poly(cost.subs({v: c + s * v for v, c, s in moves}, simultaneous=True), x, y)
    found = terms_of(read_sympy(cost, []).problem.objective.shifted(centre, scale), 0)
    assert len(found) == len(exact.terms())
    for (i, j), value in exact.terms():
        assert float(found[(4,) * i + (8,) * j]) == pytest.approx(float(value), rel=1e-15)


def test_a_tiny_cost_far_from_the_origin_is_judged_exactly():
    problem = read_sympy(sp.expand((x - 1000) ** 4 + 1) / 10**20, []).problem
    cost, _ = Scales.of(problem).judge(np.array([1000.5]))
    assert cost == pytest.approx(1.0625e-20, rel=1e-14, abs=0)


@pytest.mark.parametrize("cost", [(x - sp.Rational(2001, 2)) ** 4, (x - 100) ** 6])
def test_a_minimum_far_from_the_origin_is_found_and_bounded(cost):
    result = polyopf.minimize(sp.expand(cost + 1))
    assert (result.status, result.value) == ("optimal", pytest.approx(1, abs=1e-4))
    assert result.lower_bound <= 1
