"""Spatial branch and bound against enumeration, with each proof put to the exact checker."""

import math
from itertools import product

import highspy
import numpy as np
import pytest
import sympy as sp

import polyopf
from polyopf.polynomial.verification import subject_of
from polyopf.proofs.tree import TreeProof
from polyopf.readers.symbolic import read_sympy
from polyopf.search.branching.listing import list_minimizers
from polyopf.search.branching.step import linear_branching
from polyopf.search.scheduler import Strategy, run
from tests.proofs.evidence import exact_bound
from tests.search.searches import problem_search

x, y, z = sp.symbols("x y z")


def branched(cost, constraints, integers=(), **options):
    """A search with nothing but the tree, whose bound the exact checker has confirmed."""
    problem = read_sympy(cost, constraints, integer_variables=integers).problem
    search = problem_search(problem, **options)
    with np.errstate(all="ignore"):
        run(search, Strategy(rounds=(linear_branching,), last=(list_minimizers,)))
    assert isinstance(search.proof, TreeProof)
    assert exact_bound(subject_of(problem), search.proof) >= search.bound - 1e-12 * search.size(
        search.lower_bound or 0
    )
    return search


def random_polynomial(rng, symbols, degree, terms):
    words = (rng.choice(symbols, rng.integers(1, degree + 1)) for _ in range(terms))
    return sp.Add(*(sp.Rational(rng.integers(-30, 31), 10) * sp.Mul(*word) for word in words))


def random_problem(seed):
    """Integers, two-valued variables and, for odd seeds, a real one; and a grid of their values."""
    rng, symbols = np.random.default_rng(seed), sp.symbols("a b c d")
    constraints, integers, values = [], [], []
    for k, symbol in enumerate(symbols):
        low = int(rng.integers(-4, 3))
        high = low + int(rng.integers(1, 6))
        if k == 0 and seed % 2:
            values.append(np.linspace(low, high, 400 * (high - low) + 1))
        elif rng.random() < 0.3:
            constraints.append(sp.Eq((symbol - low) * (symbol - high), 0))
            values.append([low, high])
            continue
        else:
            integers.append(symbol)
            values.append(range(low, high + 1))
        constraints += [symbol >= low, symbol <= high]
    cost = random_polynomial(rng, symbols, 3, 7)
    if seed % 3 == 0:  # this denominator changes its sign, and may be zero
        cost += random_polynomial(rng, symbols, 1, 2) / (symbols[1] + symbols[2] * symbols[3] - 1)
    limits = [random_polynomial(rng, symbols, 2, 4) + int(rng.integers(4)) for _ in range(2)]
    grid = np.array(np.meshgrid(*values), float).reshape(4, -1)
    with np.errstate(all="ignore"):
        costs, *slacks = np.broadcast_arrays(*sp.lambdify(symbols, [cost, *limits])(*grid))
    feasible = np.isfinite(costs) & (np.min(slacks, axis=0) >= -1e-12)
    return cost, constraints + [p >= 0 for p in limits], integers, costs[feasible]


@pytest.mark.parametrize("seed", range(24))
def test_random_problems_agree_with_enumeration(seed):
    cost, constraints, integers, costs = random_problem(seed)
    search = branched(cost, constraints, integers)
    least = costs.min(initial=np.inf)
    assert search.bound <= least + 1e-12
    if seed % 2 == 0:
        assert search.value == pytest.approx(least, rel=1e-4, abs=1e-4)
    assert search.status == ("optimal" if len(costs) else "infeasible")


@pytest.mark.parametrize(
    ("cost", "constraints", "optimum"),
    [
        (-x * y * z, [sp.sqrt(x**2 + y**2 + z**2) <= sp.sqrt(3)], -1),
        (-(x**2) - y**2, [polyopf.PSD([[1 - 4 * x * y, x], [x, 4 - x**2 - y**2]])], -4),
        (x**6 / 3 - 21 * x**4 / 10 + 4 * x**2 + x * y - 4 * y**2 + 4 * y**4, [], -1.0316285),
        (-x - y, [x * y <= 0, x <= 1, y <= 2, x * y >= -1], -2),
        (-(x**2) - 2 * y**2, [x + y <= 1, x - y <= 1, y - x <= 1, -x - y <= 1], -2),
        (x + 1 / x, [x >= 0], 2),
    ],
    ids=["norm", "matrix", "no constraints", "half-lines", "polytope", "pole"],
)
def test_each_kind_of_row_and_range_has_an_exact_proof(cost, constraints, optimum):
    search = branched(cost, constraints)
    assert search.status == "optimal"
    assert search.bound <= optimum + 1e-7
    assert search.value == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_concave_variable_is_tried_only_at_its_ends(seed):
    rng, symbols = np.random.default_rng(seed), sp.symbols("v:7")
    terms = (rng.choice(symbols, 3, replace=False) for _ in range(25))
    cost = sum(int(rng.integers(-9, 10)) * sp.Mul(*term) for term in terms) - symbols[0] ** 2
    search = branched(cost, [(v >= -0.7) & (v <= 1) for v in symbols])
    corners = np.array(list(product([-0.7, 1], repeat=len(symbols)))).T
    least = sp.lambdify(symbols, cost)(*corners).min()
    assert search.bound <= least == pytest.approx(search.value)
    assert search.tree.top.division.value is None


@pytest.mark.parametrize("cost", [0, 3])
@pytest.mark.parametrize("integers", [[], [x]])
@pytest.mark.parametrize("limits", [[x >= 0], [x >= 0, x <= 3], [sp.Eq(x, 2)], [x + y >= 1]])
def test_a_problem_with_next_to_no_terms(cost, integers, limits):
    search = branched(cost, limits, integers, max_minimizers=2)
    assert (search.status, search.value) == ("optimal", pytest.approx(cost))


def test_the_tree_lists_all_minimizers():
    spins = sp.symbols("s:5")
    cost = sum(spins[k] * spins[k - 1] for k in range(5))
    search = branched(cost, [sp.Eq(s**2, 1) for s in spins])
    best = {p for p in product([-1, 1], repeat=5) if np.dot(p, np.roll(p, 1)) == -3}
    assert set(map(tuple, search.incumbent.minimizers.points)) == best
    assert search.findings.flat


def concave_knapsack(count):
    rng, symbols = np.random.default_rng(1), sp.symbols(f"x:{count}")
    slopes, sizes = rng.integers(40, 50, count), rng.integers(3, 20, count)
    cost = sum(int(slope) * v - 50 * v**2 for slope, v in zip(slopes, symbols, strict=True))
    weight = sum(int(size) * v for size, v in zip(sizes, symbols, strict=True))
    return cost, [weight <= 2 * sizes.sum() // 5, *((v >= 0) & (v <= 1) for v in symbols)]


def test_minimize_branches_where_the_next_order_does_not_fit(monkeypatch):
    problem = concave_knapsack(8)
    assert polyopf.minimize(*problem, order=1).status == "feasible"
    monkeypatch.setattr("polyopf.search.dual.hierarchy.plans._EXTRA_ORDERS", 0)
    result = polyopf.minimize(*problem, threads=1)
    assert (result.status, result.certified) == ("optimal", True)
    assert result.rounds[-1].step.startswith("branch and bound")


def test_a_program_that_uses_highs_itself_is_not_disturbed():
    def own_solve():
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 2)
        highs.addVars(1, np.zeros(1), np.ones(1))
        return highs.run()

    assert own_solve() == highspy.HighsStatus.kOk
    assert branched(*concave_knapsack(4)).status == "optimal"
    assert own_solve() == highspy.HighsStatus.kOk
    highspy.Highs.resetGlobalScheduler(True)


def test_a_seeded_run_repeats():
    runs = [polyopf.minimize(*concave_knapsack(7), threads=1, time_limit=math.inf) for _ in "ab"]
    first, second = ([run.minimizers, [(r.step, r.bound) for r in run.rounds]] for run in runs)
    assert first == second
