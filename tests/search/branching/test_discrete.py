"""What the tree does for discrete variables, against enumeration and the exact checker."""

from itertools import product

import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y, z

import polyopf
from polyopf.polynomial.verification import subject_of
from polyopf.presolve.rlt.convexity import ConvexRows
from polyopf.presolve.rlt.inequalities import Inequalities
from polyopf.proofs.boxes import Probed
from polyopf.readers.symbolic import read_sympy
from polyopf.search.branching.convex import ConvexRelaxator
from polyopf.search.branching.reliability import ReliabilityBranching
from polyopf.search.branching.step import linear_plugins
from polyopf.search.branching.visit import Visit
from tests.proofs.evidence import exact_bound
from tests.search.branching.test_linear import branched
from tests.search.searches import problem_search


def certified(cost, constraints, integers, path):
    result = polyopf.minimize(cost, constraints, integer_variables=integers, threads=1)
    result.save_certificate(path / "proof")
    found = polyopf.verify(cost, constraints, path / "proof", integer_variables=integers)
    assert (result.certified, found.faults, found.status) == (True, [], result.status)
    return result


@pytest.mark.parametrize(
    "constraints",
    [
        [sp.Eq(2 * x + 2 * y, 1)],
        [sp.Eq(0.6 * x * y - 0.9 * y**2, 0.5)],
        [3 * x - 6 * y >= 1, x - 2 * y <= 0.9],
    ],
)
def test_limits_without_a_whole_value_between_them_need_no_search(constraints, tmp_path):
    result = certified(x, constraints, [x, y], tmp_path)
    assert (result.status, [each.step for each in result.rounds]) == (
        "infeasible",
        ["divisibility"],
    )


@pytest.mark.parametrize(
    ("constraints", "integers"),
    [([sp.Eq(2 * x + 2 * y, 1)], [x]), ([2 * x + 2 * y >= 1, x + y <= 1], [x, y])],
)
def test_a_real_variable_or_one_whole_value_is_enough(constraints, integers, tmp_path):
    assert certified(x**2 + y**2, constraints, integers, tmp_path).status == "optimal"


@pytest.mark.parametrize(("slope", "optimum"), [(1, -0.5), (3, -4.5), (sp.Rational(1, 2), 0)])
def test_an_unbounded_integer_under_a_parabola(slope, optimum, tmp_path):
    result = certified(x + slope * y, [2 * x >= y**2], [y], tmp_path)
    assert result.status == "optimal"
    assert result.lower_bound <= optimum == pytest.approx(result.value, abs=1e-6)


def test_a_rounded_row_closes_the_first_node():
    symbols = sp.symbols("n:9")
    limits = [2 * sum(symbols) <= 9, *((n >= 0) & (n <= 1) for n in symbols)]
    search = branched(-sum(symbols), limits, symbols, max_minimizers=1)
    assert search.tree.top.bound == pytest.approx(-4)


def test_probing_takes_the_hull_of_a_disjunction():
    either = [x >= -3 - 1000 * z, x <= -1 + 1000 * z, x >= 2 - 1000 * (1 - z), x <= 1004 - 1000 * z]
    problem = read_sympy(-(x**2), [*either, z >= 0, z <= 1], integer_variables=[z]).problem
    own, binary = map(problem.variables.names.index, "xz")
    search = problem_search(problem)
    search.offer_tree()
    top = search.tree.top
    search.offer_ranges(top, lambda box: box.probe(binary, np.inf))
    assert (top.box.lower[own], top.box.upper[own]) == pytest.approx((-3, 4))
    assert {type(cut.reason) for cut in top.box.cuts} == {Probed}
    Visit(search, top, linear_plugins(search), listing=False).relax()
    assert -16 - 1e-6 < search.bound <= exact_bound(subject_of(problem), search.proof) <= -16


def test_reliability_branching_takes_the_variable_that_moves_the_bound():
    a, b, u, v = sp.symbols("a b u v")
    # Both integers are 1/2 in the relaxation. A whole `a` costs 1/2 more, and a whole `b` 50.
    limits = [u >= a - 0.5, u >= 0.5 - a, v >= b - 0.5, v >= 0.5 - b]
    limits += [(each >= 0) & (each <= 1) for each in (a, b, u, v)]
    problem = read_sympy(u + 100 * v, limits, integer_variables=[a, b]).problem
    search = problem_search(problem)
    search.offer_tree()
    visit = Visit(search, search.tree.top, linear_plugins(search), listing=False)
    visit.relax()
    ReliabilityBranching(4).run(visit)
    assert problem.variables.names[search.tree.top.division.variable] == "b"


@pytest.mark.parametrize(
    ("cost", "constraints", "convex"),
    [
        (x**2 + x * y + y**2, [sp.Eq(x + y, 1)], True),
        (x, [(x - y) ** 2 <= z, sp.Eq(z**2, z)], True),
        (x**2 + 3 * x * y + y**2, [], False),
        (x**2 + x * y, [], False),
        (x, [x**2 + y**2 >= 1], False),
        (x, [sp.Eq(x**2 + y**2, 1)], False),
        (x**4 + y**2, [], False),
    ],
)
def test_convexity_is_recognized(cost, constraints, convex):
    rows = ConvexRows.of(Inequalities(read_sympy(cost, constraints).problem))
    assert (rows is not None) == convex


@pytest.mark.parametrize(
    ("seed", "backend"), [*product(range(4), ["auto"]), (0, "scs"), (1, "schur")]
)
def test_convex_nodes_agree_with_enumeration(seed, backend):
    rng = np.random.default_rng(seed)
    symbols = sp.symbols("n:6")
    vector = sp.Matrix(symbols)

    def form():
        residuals = sp.Matrix(rng.integers(-3, 4, (6, 6))) * vector - sp.Matrix(
            rng.integers(9, size=6)
        )
        return sp.expand(residuals.dot(residuals))

    cost, size = form(), form()
    grid = np.array(list(product(range(-2, 3), repeat=6))).T
    costs, sizes = sp.lambdify(symbols, [cost, size])(*grid)
    limit = int(np.quantile(sizes, 0.05))
    least = costs[(sizes <= limit) & (grid.sum(axis=0) == 1)].min()
    limits = [size <= limit, sp.Eq(sum(symbols), 1), *((n >= -2) & (n <= 2) for n in symbols)]
    search = branched(cost, limits, symbols, backend=backend, max_minimizers=1)
    assert isinstance(linear_plugins(search).relaxator, ConvexRelaxator)
    assert (search.status, search.value) == ("optimal", least)
    assert search.bound <= least
