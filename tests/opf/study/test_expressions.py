"""How a model's expressions print, and what they refuse at the user's line."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp

from polyopf import opf
from polyopf.errors import InputError
from tests.opf.oracles import tiny


@pytest.fixture
def m():
    return opf.Model("case9")


def test_entries_print_as_what_they_are(m):
    pv = m.variable("pv_1", 0, 5)
    assert repr(m.bus[5].vm) == "bus[5].vm"
    assert repr(m.branch[1].pf - 0.5 * pv**2 + 3 <= 30) == "branch[1].pf - 0.5*pv_1**2 + 3 <= 30"
    assert repr(1 / m.bus[2].vm) == "(bus[2].vm)**-1"
    assert (1e-7 * m.bus[5].vm * pv)._repr_latex_() == (
        r"$1 \cdot 10^{-7}\,\mathrm{pv\_1}\,|V_{5}|$"
    )


def test_the_tables_are_mappings_of_what_is_in_service():
    m = opf.Model(opf.load_network("case9").take_out_branch(8, 9))
    assert list(m.bus) == list(range(1, 10))
    assert list(m.branch) == [1, 2, 3, 4, 5, 6, 7, 9]
    assert 8 not in m.branch
    assert m.gen.get(4) is None
    assert (m.bus[np.int64(5)].pd, m.bus[5].qd) == (90, 30)
    with pytest.raises(InputError, match="branch row 8 is out of service"):
        m.branch[8]


def test_numbers_of_any_kind_are_exact(m):
    p = m.gen[1].p
    for tenth in (0.1, np.float64(0.1), sp.Rational(1, 10), sp.Float(0.1)):
        assert repr(tenth * p * 10 - p) == "0"
    assert repr(np.array([1, 2]) @ np.array([p, p])) == "3*gen[1].p"
    assert [repr(row) for row in p <= np.array([1, 2])] == ["gen[1].p <= 1", "gen[1].p <= 2"]
    assert repr(np.float64(3) >= p) == "gen[1].p <= 3"


def test_a_long_sum_is_no_deep_recursion(m):
    p = m.gen[1].p
    left = sum(p for _ in range(50_000))
    right = 0
    for _ in range(50_000):
        right = p + right
    assert repr(pickle.loads(pickle.dumps(left))) == repr(right) == "50000*gen[1].p"


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda m, x: m.bus[99], "no bus 99.* from 1 to 9"),
        (lambda m, x: m.gen[0], "rows count from 1 to 3"),
        (lambda m, x: m.bus["1"], "whole number"),
        (lambda m, x: m.inject(99, p=1), "no bus 99"),
        (lambda m, x: x + opf.Model("case9").gen[1].p, "another model"),
        (lambda m, x: m.require(opf.Model("case9").gen[1].p <= 1), "another model"),
        (lambda m, x: m.inject(opf.Model("case9").bus[1], p=1), "another model"),
        (lambda m, x: math.sin(x), "no polynomial"),
        (lambda m, x: np.sin(x), r"sin\(x\) is no polynomial"),
        (lambda m, x: sp.sin(x), "whole powers"),
        (lambda m, x: x**0.5, "no whole power"),
        (lambda m, x: 2**x, "no whole power"),
        (lambda m, x: abs(x), "require x <= c"),
        (lambda m, x: x / 0, "division by zero"),
        (lambda m, x: x < 1, "write <= or >="),
        (lambda m, x: x != 1, "write <=, >= or =="),
        (lambda m, x: 1 <= x <= 2, "x >= 1 and x <= 2 apart"),
        (lambda m, x: 1 if x <= 1 else 0, "In place of `if`"),
        (lambda m, x: x <= math.nan, "not a finite number"),
        (lambda m, x: x + sp.Symbol("y"), "model.variable"),
        (lambda m, x: m.bus[1].v <= 1, r"take its \.real"),
        (lambda m, x: m.require(x), "no constraint"),
        (lambda m, x: m.require(True), "no constraint"),
        (lambda m, x: m.minimize(x <= 1), "is a constraint"),
        (lambda m, x: m.variable("x"), "named x already"),
        (lambda m, x: m.variable("y", 2, 1), "above its upper"),
        (lambda m, x: m.variable("y", 0.2, 0.8, integer=True), "no whole number"),
        (lambda m, x: m.variable("y", 0, x), "use require"),
        (lambda m, x: [m.require(x <= 1, "a"), m.require(x <= 2, "a")], "named a already"),
        (lambda m, x: m.solve(merge=1e-3), "merge changes"),
        (lambda m, x: [m.minimize(x), m.solve(objective="loss")], "second objective"),
        (lambda m, x: m.net, "not a pandapower net"),
        (lambda m, x: opf.Model(tiny("no_costs")).cost, "no generator costs"),
    ],
)
def test_a_mistake_is_refused_where_it_is_made(m, mistake, advice):
    x = m.variable("x", 0, 3)
    with pytest.raises(InputError, match=advice):
        mistake(m, x)


def test_a_piecewise_cost_can_only_be_held_down():
    m = opf.Model(tiny("piecewise"))
    m.require(m.cost <= 1e4)
    with pytest.raises(InputError, match="only be held down"):
        m.maximize(m.cost)
