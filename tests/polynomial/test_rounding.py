"""Claims are about the numbers as they were written, and the exact checker confirms them."""

import pytest
import sympy as sp
from sympy.abc import x, y, z

import polyopf

BIG = 10**17  # a double cannot tell this from the next integer
TINY = sp.Rational(1, BIG)
ROOT2, ROOT3 = sp.sqrt(2), sp.sqrt(3)
POISSON = sp.exp(-800) * sp.Integer(800) ** 800 / sp.factorial(800)  # 0.0141

# Each has the value of a point that meets its constraints exactly.
ROUNDED = {
    "nearly parallel": (y, [x + y >= 1, x + (1 + TINY) * y <= 0], -BIG),
    "nearly parallel equalities": (y, [sp.Eq(x + y, 1), sp.Eq(x + (1 + TINY) * y, 0)], -BIG),
    "a far valley": ((x - y) ** 2 + (1 - x * y / 10**16) ** 2, [], 0),
    "barely indefinite": (x**2 - 2 * x * y + (1 - TINY) * y**2, [], -BIG),
    "a long limit": (y, [x >= BIG, x + y <= BIG + 1, y >= 1], 1),
    "a long equality": (y, [sp.Eq(x, BIG + 1), sp.Eq(x - y, BIG)], 1),
    "a far difference": (x - y, [x - y >= 1, x >= BIG], 1),
    "a matrix": (x, [polyopf.PSD([[BIG + 1, BIG], [BIG, BIG - x]]), 2 * x >= 1], 0.5),
}
# Each has its minimum.
CERTIFIED = {
    "decimals that add up": (x + y, [x >= 0.1, y >= 0.2, x + y <= 0.3], 0.3),
    "one irrational point": (x, [x**2 >= 2, x <= ROOT2, x >= 0], ROOT2),
    "an irrational centre": ((x - sp.pi) ** 2 + sp.E * y, [y**2 <= 1], -sp.E),
    "an irrational simplex": (
        -(x**2) - y**2,
        [ROOT2 * x >= 0, ROOT3 * y >= 0, ROOT2 * x + sp.pi * y <= 1],
        -0.5,
    ),
    "an irrational ellipse": (x, [ROOT2 * x**2 + sp.pi * y**2 <= ROOT2], -1),
    "a tiny factor": (x, [POISSON * x >= 1, x <= 100], 1 / POISSON),
    "a small row": (x, [x**2 / 10**9 <= sp.Rational(1, 10**9)], -1),
    "a large row": (x, [x**2 * 10**200 <= 10**200], -1),
    "a small range": (x * 10**100, [x**2 <= sp.Rational(1, 10**200)], -1),
    "a complex variable": (sp.re(z * (1 + sp.I * ROOT3)), [sp.Abs(z) <= sp.Rational(1, 4)], -0.5),
}


def assert_confirmed(result, cost, constraints, path, **keywords):
    result.save_certificate(path)
    found = polyopf.verify(cost, constraints, path, **keywords)
    assert (found.faults, found.status) == ([], result.status)
    assert found.lower_bound == pytest.approx(result.lower_bound)


@pytest.mark.parametrize("name", ROUNDED)
def test_nothing_is_claimed_that_holds_only_for_doubles(name, tmp_path):
    cost, constraints, attained = ROUNDED[name]
    result = polyopf.minimize(
        cost, constraints, order=int(sp.total_degree(cost) + 1) // 2, time_limit=3
    )
    assert result.status != "infeasible"
    assert result.lower_bound is None or result.lower_bound <= attained
    if result.certified:
        assert_confirmed(result, cost, constraints, tmp_path / "proof")


@pytest.mark.parametrize("name", CERTIFIED)
def test_a_certified_bound_has_an_exact_proof(name, tmp_path):
    cost, constraints, least = CERTIFIED[name]
    keywords = {"complex_variables": cost.free_symbols & {z}}
    result = polyopf.minimize(cost, constraints, order=1, **keywords)
    assert result.certified
    assert float(least) - 1e-4 * max(abs(least), 1) <= result.lower_bound <= least
    assert_confirmed(result, cost, constraints, tmp_path / "proof", **keywords)


def test_a_certificate_is_not_for_the_problem_with_the_same_doubles(tmp_path):
    polyopf.minimize(x, [x >= 1, x <= 2]).save_certificate(tmp_path / "proof")
    found = polyopf.verify(x, [x >= 1 - TINY, x <= 2], tmp_path / "proof")
    assert "differs in constraint 1" in found.faults[0]
    assert found.lower_bound is None
