"""Order 2 on small cliques: it closes gaps, and its proofs are exact."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from polyopf import opf
from polyopf.opf.verification import grid_of, subject_of
from polyopf.proofs.files import Claims, Proof
from polyopf.proofs.writing import write_certificate
from polyopf.search.dual import small_cliques
from polyopf.search.dual.first_order import first_order
from polyopf.search.dual.raising import raise_orders
from polyopf.search.dual.small_cliques import LastCliques, raise_small_cliques
from polyopf.search.dual.tightening import tighten_bounds
from polyopf.search.primal.local_solve import local_solve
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


def test_small_cliques_close_a_gap_that_order_one_leaves():
    search = relaxed()
    assert search.bound < 0.9995 * OPTIMUM
    follow(search, raise_small_cliques)
    assert search.status == "optimal"
    assert search.bound <= OPTIMUM


def test_a_proof_with_ranges_at_order_two_is_verified_exactly(tmp_path):
    before, search = tightened_and_raised()
    proof = search.proof
    labels = search.root.problem.constraints.labels
    assert "tightened range" in {labels[i] for i in proof.sums.constraint}
    assert before < search.bound <= OPTIMUM
    options, claims = (
        {"objective": "cost", "dclines": False},
        Claims("bound_only", None, search.bound, 1e-4),
    )
    subject = subject_of(grid_of(opf.load_network(CASE), options))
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
    search.publish(root, LastCliques(replace(root.relaxation, plan=plan)))
    climb = raise_orders(search, root, None).run()
    assert climb.last.plan.raised[0] == ((0, 1), 2)
    assert len(climb.last.plan.raised) > 1


@pytest.mark.parametrize("options", [{"raise_count": 1}, {"hierarchy": "real"}], ids=str)
def test_options_that_name_other_cliques_raise_whole_groups(options):
    search = relaxed(**options)
    assert raise_small_cliques(search, search.root, None) is None
    assert raise_orders(search, search.root, None) is not None
