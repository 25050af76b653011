"""Cliques, against the definitions and a recount of the fill at every step."""

from itertools import combinations

import numpy as np
import pytest
from scipy import sparse

from polyopf.compiler import Plan
from polyopf.compiler.chordal import eliminate, maximal_cliques
from polyopf.compiler.cliques import find_cliques
from polyopf.opf.formulation import formulate
from polyopf.opf.grid import Grid
from tests.opf.oracles import pypower_case


def random_graph(seed):
    """Sparse ones have several components, and lone vertices."""
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 30)
    half = rng.random((count, count)) < rng.uniform(0.01, 0.25)
    return half | half.T


def cliques_of(graph):
    found = maximal_cliques(sparse.csr_array(graph.astype(float)), np.arange(len(graph)))
    return [set(clique) for clique in found]


def assert_running_intersection(cliques):
    for k in range(1, len(cliques)):
        shared = cliques[k] & set().union(*cliques[:k])
        assert any(shared <= earlier for earlier in cliques[:k])


@pytest.mark.parametrize("seed", range(40))
def test_cliques_are_maximal_cover_the_graph_and_form_a_tree(seed):
    graph = random_graph(seed)
    cliques = cliques_of(graph)
    assert set().union(*cliques) == set(range(len(graph)))
    assert all(any({a, b} <= clique for clique in cliques) for a, b in np.argwhere(graph))
    assert not any(a <= b or b <= a for a, b in combinations(cliques, 2))
    assert_running_intersection(cliques)


@pytest.mark.parametrize("seed", range(10))
def test_each_step_adds_the_fewest_edges(seed):
    graph = random_graph(seed)
    waiting = set(range(0, len(graph), 1 + seed % 2))
    steps = eliminate(sparse.csr_array(graph.astype(float)), np.array(sorted(waiting)))

    def near(v):
        return sorted(set(np.flatnonzero(graph[v]).tolist()) - {v})

    def fill(v):
        return sum(not graph[a, b] for a, b in combinations(near(v), 2))

    for v, around in steps:
        assert sorted(around) == near(v)
        assert fill(v) == min(map(fill, waiting))
        graph[np.ix_(near(v), near(v))] = True
        graph[v] = graph[:, v] = False
        waiting.remove(v)
    assert not waiting


def test_a_path_gets_no_fill_and_a_ring_becomes_triangles():
    graph = np.eye(8, k=1, dtype=bool)
    assert sorted(map(sorted, cliques_of(graph | graph.T))) == [[k, k + 1] for k in range(7)]
    graph[0, 7] = True
    assert [len(clique) for clique in cliques_of(graph | graph.T)] == [3] * 6


@pytest.mark.parametrize("enclosing", [False, True])
def test_a_networks_cliques_hold_its_branches_and_raised_sets(enclosing):
    grid = Grid.of(pypower_case("case57"))
    raised = (3, 20, 41)
    found = find_cliques(formulate(grid).problem, Plan(raised=((raised, 2),), enclosing=enclosing))
    cliques = [set(found.variables(k).tolist()) for k in range(len(found.order))]
    chordal, (higher,) = cliques[: found.chordal], cliques[found.chordal :]
    assert_running_intersection(chordal)
    assert all(any(set(ends) <= clique for clique in chordal) for ends in grid.branches.ends)
    assert found.order.tolist() == [1] * len(chordal) + [2]
    assert set(raised) <= higher
    assert higher in chordal if enclosing else higher == set(raised)


def test_wide_cliques_form_a_tree_and_cost_no_more_than_those_of_minimum_fill():
    half = np.random.default_rng(0).random((120, 120)) < 0.04
    graph = half | half.T
    steps = list(eliminate(sparse.csr_array(graph.astype(float)), np.arange(120)))
    assert max(len(around) for _, around in steps) >= 30
    cliques = cliques_of(graph)
    assert_running_intersection(cliques)
    assert all(any({i, j} <= clique for clique in cliques) for i, j in np.argwhere(graph))
    work = 0
    for k, clique in enumerate(cliques):
        shared = clique & set().union(*cliques[:k])
        work += sum(degree**5 for degree in range(len(shared), len(clique)))
    assert work <= sum(len(around) ** 5 for _, around in steps)
