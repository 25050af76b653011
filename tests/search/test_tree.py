"""The tree's bounds and proofs, and that a search is nothing but the records of its changes."""

import pickle
import time
from dataclasses import replace

import numpy as np
import pytest
from sympy.abc import n, x, y

from polyopf.compiler import Plan
from polyopf.opf.files import load_network
from polyopf.polynomial.strategy import choose_strategy
from polyopf.polynomial.verification import subject_of
from polyopf.proofs.tree import TreeProof
from polyopf.readers.symbolic import read_sympy
from polyopf.search.relaxation import relax
from polyopf.search.scheduler import run
from polyopf.search.strategies import CHEAPEST_FIRST
from tests.proofs.evidence import exact_bound
from tests.search.branching.test_linear import concave_knapsack
from tests.search.searches import grid_search, problem_search

# The least cost is 0.25, at x = n = 0 and at x = n = 1. With a real n it is 0.
RANGES = [n >= 0, n <= 3, x >= 0, x <= 3]
PROBLEM = read_sympy((x - n) ** 2 + (n - 0.5) ** 2, RANGES, integer_variables=[n]).problem
N, X = map(PROBLEM.variables.names.index, "nx")


@pytest.fixture
def search():
    search = problem_search(PROBLEM)
    search.offer_tree()
    return search


def split(search, node, variable, value):
    search.offer_split(node, variable, value)
    return node.children


def test_an_integer_is_split_between_whole_values_and_a_real_at_the_value(search):
    below, above = split(search, search.tree.top, N, 1.5)
    assert (below.box.upper[N], above.box.lower[N]) == (1, 2)
    left, right = split(search, above, X, 0.7)
    assert left.box.upper[X] == right.box.lower[X] == 0.7
    assert left.box.lower[N] == 2
    assert search.tree.open_leaves(np.inf) == [below, left, right]


def test_a_node_proves_the_least_of_its_children_and_only_once_all_have_a_bound(search):
    below, above = split(search, search.tree.top, N, 1.5)
    relax(search, above, Plan())
    assert (above.bound, search.bound) == (pytest.approx(2.25, abs=1e-5), -np.inf)
    relax(search, below, Plan())
    assert search.bound == below.bound == pytest.approx(0, abs=1e-5)
    for leaf in split(search, below, N, 0.5):
        relax(search, leaf, Plan())
    assert 0.25 - 1e-5 < search.bound <= 0.25
    assert exact_bound(subject_of(PROBLEM), search.proof) == pytest.approx(search.bound, abs=1e-9)


def test_a_split_that_adds_nothing_is_left_out_of_the_proof(search):
    relax(search, search.tree.top, Plan())
    bound = search.bound
    below, _ = split(search, search.tree.top, X, 1.0)
    assert search.bound == below.known_bound == bound
    assert search.proof.top.children == ()


def test_a_side_without_points_needs_no_bound(search):
    below, above = split(search, search.tree.top, N, 7.5)
    assert (above.proven, search.tree.open_leaves(np.inf)) == (np.inf, [below])


@pytest.mark.parametrize("value", [np.nan, np.inf, None])
def test_a_split_that_would_lose_points_is_refused(search, value):
    assert split(search, search.tree.top, X, value) == []  # the cost is not concave in x


def test_a_node_is_split_only_once(search):
    children = split(search, search.tree.top, N, 0.5)
    assert split(search, search.tree.top, X, 1.0) == children


def test_a_cutoff_that_no_point_meets_proves_only_itself():
    problem = read_sympy(x + y, [x >= 1, x <= 2, y >= 1, y <= 2]).problem
    search = problem_search(problem)
    search.offer_tree()
    search.offer_ranges(search.tree.top, lambda box: box.propagate(cutoff=1.5))
    assert search.tree.top.box.empty
    assert search.bound == exact_bound(subject_of(problem), search.proof) == 1.5


def knapsack_search():
    search = problem_search(read_sympy(*concave_knapsack(8)).problem)
    return search, choose_strategy(search.task.problem, search.options)


def network_search():
    network = load_network("pglib_opf_case5_pjm")
    return grid_search(network, cuts=True), replace(CHEAPEST_FIRST, late=())


def state(search):
    nodes = search.tree.nodes.values()
    return (
        search.point.tolist(),
        [(node.path, node.bound, node.proven, len(node.tightening.lemmas)) for node in nodes],
        [(node.box.lower.tolist(), node.box.upper.tolist()) for node in nodes if node.parent],
        [(each.step, each.bound) for each in search.rounds],
        search.work,
    )


@pytest.mark.parametrize("make", [knapsack_search, network_search])
def test_the_records_of_a_run_rebuild_its_store(make, in_process):
    search, strategy = make()
    changes = []
    search.send = changes.append
    run(search, strategy)
    assert search.status == "optimal"
    copy, _ = make()
    for change in pickle.loads(pickle.dumps(changes)):
        copy.commit(change)
    assert state(copy) == state(search)
    if isinstance(copy.proof, TreeProof):
        assert exact_bound(subject_of(copy.task.problem), copy.proof) >= search.bound - 1e-9


@pytest.mark.parametrize("make", [knapsack_search, network_search])
def test_a_run_repeats_on_a_machine_that_is_fifty_times_slower(make, monkeypatch, in_process):
    first, strategy = make()
    run(first, strategy)
    for clock in (time.perf_counter, time.monotonic):
        monkeypatch.setattr(time, clock.__name__, lambda clock=clock: 50 * clock())
    second, _ = make()
    run(second, strategy)
    assert state(second) == state(first)
