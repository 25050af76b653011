"""Branch and bound against enumeration."""

from itertools import product

import numpy as np
import pytest

from polyopf.compiler import Plan
from polyopf.model import Kind, ProblemBuilder
from polyopf.model.certificate import Split
from polyopf.proofs.remainder import proven_bound
from polyopf.search.dual.branching import branch_and_bound
from polyopf.search.relaxation import relax
from polyopf.search.scheduler import Strategy, run
from tests.search.searches import problem_search


def bilinear(count, seed):
    """A dense bilinear form in a box, and its minimum, which is at a corner."""
    rng, builder = np.random.default_rng(seed), ProblemBuilder()
    x = builder.variables([f"x{k}" for k in range(count)], Kind.REAL, -1.0, 1.0)
    i, j = np.triu_indices(count, 1)
    weights, slopes = rng.normal(size=len(i)), rng.normal(size=count)
    builder.minimize(x[i] * x[j] * weights)
    builder.minimize(x * slopes)
    corners = np.array(list(product([-1.0, 1.0], repeat=count)))
    return builder.build(), (corners[:, i] * corners[:, j] @ weights + corners @ slopes).min()


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("seed", range(2))
def test_branching_closes_what_the_first_order_leaves_open(seed, threads):
    problem, least = bilinear(7, seed)
    search = problem_search(problem, threads=threads)
    search.build_on(search.root, relax(search, search.root, Plan()))
    assert search.bound < least - 1e-2
    run(search, Strategy(branching=(branch_and_bound,)))
    assert search.status == "optimal"
    assert search.value == pytest.approx(least, rel=1e-6)
    assert search.bound <= least
    assert isinstance(search.proof, Split)
    assert proven_bound(problem, search.proof) == pytest.approx(search.bound, rel=1e-9)


def test_a_tree_proves_no_more_than_its_weakest_leaf():
    problem, least = bilinear(5, 0)
    search = problem_search(problem)
    first = relax(search, search.root, Plan()).bound
    search.offer_split(search.root, 0, 0.25)
    below, above = search.root.division.children
    relax(search, below, Plan(order=2))
    assert search.bound == first
    assert search.root.lowest(np.inf) is above
    relax(search, above, Plan(order=2))
    assert first < search.bound == min(below.bound, above.bound) <= least
