"""Order 2 on small cliques: what it adds holds at feasible points, and its proofs are exact."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from polyopf import opf
from polyopf.compiler import Plan
from polyopf.compiler.scaling import choose_reformulation
from polyopf.model.certificate import Tightening
from polyopf.opf.formulation import formulate
from polyopf.opf.formulation.cuts import with_all_cuts
from polyopf.opf.grid import Grid
from polyopf.opf.verification import subject_of
from polyopf.presolve.reformulation import reformulate
from polyopf.presolve.tightening import Tightened
from polyopf.proofs.files import Claims, Proof
from polyopf.proofs.writing import write_certificate
from polyopf.search.dual import small_cliques
from polyopf.search.dual.first_order import first_order
from polyopf.search.dual.raising import raise_orders
from polyopf.search.dual.small_cliques import Cover, raise_small_cliques
from polyopf.search.dual.tightening import tighten_bounds
from polyopf.search.primal.local_solve import local_solve
from tests.opf.formulation.test_cuts import network_around
from tests.search.searches import follow, grid_search

CASE, OPTIMUM = "pglib_opf_case5_pjm", 17551.891


def relaxed(**options):
    search = grid_search(opf.load_network(CASE), cuts=True, **options)
    return follow(search, local_solve, first_order)


@cache
def tightened_and_raised():
    search = relaxed(gap=1e-6)
    tighten_bounds(search, search.root, None).run()
    before = search.bound
    raise_small_cliques(search, search.root, None).run()
    return before, search


@pytest.mark.parametrize("samples", [1, 2, 40])
@pytest.mark.parametrize("seed", range(3))
def test_every_product_holds_at_feasible_dispatches(seed, samples):
    network, dispatches = network_around(seed, samples)
    formulation = formulate(Grid.of(network))
    problem, points = with_all_cuts(formulation), [formulation.point(d) for d in dispatches]
    state = Tightened.of(
        problem, Tightening(np.ones(1), problem.squares(points[0]).real, (), points[0])
    )
    values = np.array([state.identities.factors(point).real for point in points])
    low, high = (
        np.maximum(state.low, values.min(axis=0)),
        np.minimum(state.high, values.max(axis=0)),
    )
    problem = replace(state, low=low, high=high).problem
    stars = formulation.groups.support(len(problem.variables))
    raised = tuple((tuple(stars[[bus]].indices.tolist()), 2) for bus in range(seed, 30, 5))
    plan = Plan(raised=raised, factors=len(formulation.problem.constraints))
    steps = choose_reformulation(problem, plan)
    labels = {problem.constraints.labels[i] for i in steps.products.ravel()}
    assert "tightened range" in labels
    assert not any("cut" in label or "current" in label for label in labels)
    products = reformulate(problem, steps).constraints[-len(steps.products) :].polynomials
    for point in (steps.reformulated_point(problem, point) for point in points):
        assert (products(point).real >= -1e-12 * abs(products)(np.abs(point))).all()


def test_small_cliques_close_a_gap_that_order_one_leaves():
    search = relaxed()
    assert search.bound < 0.9995 * OPTIMUM
    follow(search, raise_small_cliques)
    assert search.status == "optimal"
    assert search.bound <= OPTIMUM


def test_a_proof_with_ranges_and_their_products_is_verified_exactly(tmp_path):
    before, search = tightened_and_raised()
    proof = search.proof
    labels = search.root.problem.constraints.labels
    assert "tightened range" in {labels[i] for i in proof.restatement.products.ravel()}
    assert before < search.bound <= OPTIMUM
    options, claims = (
        {"objective": "cost", "dclines": False},
        Claims("bound_only", None, search.bound, 1e-4),
    )
    subject = subject_of(opf.load_network(CASE), options)
    write_certificate(
        subject, Proof("opf", options, claims, np.zeros((0, 0)), proof), tmp_path / "proof"
    )
    found = opf.verify(CASE, tmp_path / "proof")
    assert found.faults == []
    assert found.lower_bound == pytest.approx(search.bound, rel=1e-10)


def test_cliques_are_taken_by_their_score_for_their_price_and_absorb_their_parts():
    prices = {2: 1.0, 3: 2.0, 4: 10.0}
    scores = {(0, 1, 2): 4.0, (1, 2, 3): 3.0, (0, 1): 1.0, (0, 1, 2, 3): 5.0, (5, 6): 0.1}
    scores[tuple(range(9))] = 1e9
    few = small_cliques._grown(frozenset(), scores, prices, 5.0)
    assert few == {(0, 1, 2), (1, 2, 3), (5, 6)}
    assert small_cliques._grown(few, scores, prices, 11.0) == {(0, 1, 2, 3), (5, 6)}


def test_higher_orders_wait_for_the_small_cliques_and_keep_them():
    search = relaxed(gap=1e-12)
    root = search.root
    assert raise_orders(search, root, None) is None
    plan = replace(root.relaxation.plan, raised=(((0, 1), 2),))
    root.memory[raise_small_cliques] = Cover(replace(root.relaxation, plan=plan), finished=True)
    climb = raise_orders(search, root, None).run()
    assert climb.last.plan.raised[0] == ((0, 1), 2)
    assert len(climb.last.plan.raised) > 1


@pytest.mark.parametrize("options", [{"raise_count": 1}, {"hierarchy": "real"}], ids=str)
def test_options_that_name_other_cliques_go_to_the_ladder(options):
    search = relaxed(**options)
    assert raise_small_cliques(search, search.root, None) is None
    assert raise_orders(search, search.root, None) is not None
