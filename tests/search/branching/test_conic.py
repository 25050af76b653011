"""Branch and bound against enumeration."""

from itertools import product

import numpy as np
import pytest

from polyopf.compiler import Plan
from polyopf.model import Kind, ProblemBuilder
from polyopf.polynomial.verification import subject_of
from polyopf.proofs.tree import TreeProof
from polyopf.search.branching.hierarchy import moments_in_turn
from polyopf.search.branching.step import conic_branching
from polyopf.search.dual.hierarchy.margins import rationalized
from polyopf.search.primal.multistart import multistart
from polyopf.search.relaxation import relax
from polyopf.search.scheduler import Strategy, run
from tests.proofs.evidence import exact_bound
from tests.search.searches import follow, problem_search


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
    run(search, Strategy(late=(conic_branching,)))
    assert search.status == "optimal"
    assert search.value == pytest.approx(least, rel=1e-6)
    assert search.bound <= least
    assert isinstance(search.proof, TreeProof)
    assert exact_bound(subject_of(problem), search.proof) == pytest.approx(search.bound, rel=1e-9)


def test_a_relaxation_that_is_far_ahead_of_the_linear_tree_takes_over_its_nodes(monkeypatch):
    monkeypatch.setattr("polyopf.search.branching.hierarchy.SHORT", 0.0)
    problem, least = bilinear(7, 0)
    search = follow(problem_search(problem), multistart)
    search.offer_tree()
    search.offer_certificate(search.tree.top, rationalized(problem, np.zeros(14), False))
    first_tree = search.tree.top
    assert moments_in_turn(search, search.root, None) is None  # there is no relaxation yet
    relax(search, search.root, Plan())
    assert search.bound < least - 1e-2
    monkeypatch.setattr("polyopf.search.branching.hierarchy._MIN_LEAD", 2.0)
    run(search, Strategy(rounds=(moments_in_turn,)))
    assert (search.status, search.tree.top is first_tree) == ("optimal", False)
    assert exact_bound(subject_of(problem), search.proof) == pytest.approx(search.bound, rel=1e-9)
