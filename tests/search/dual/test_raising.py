"""Selective orders: their choice by itself, and the paper's algorithm on real cases."""

import numpy as np
import pytest
from scipy import sparse

from polyopf import opf
from polyopf.backends.protocol import Guarded
from polyopf.compiler import Plan
from polyopf.model import Groups, Kind, ProblemBuilder
from polyopf.search.dual.first_order import named_order
from polyopf.search.dual.orders import SelectiveOrders
from polyopf.search.dual.raising import raise_to_rank_one
from polyopf.search.primal.ipopt import Ipopt
from tests.opf.oracles import solved
from tests.search.searches import follow, problem_search

MISMATCH = np.array([0.3, 0.0, 0.9, 0.5, 0.001, 0.7])


def first(count=2, fixed=False):
    support = sparse.csr_array(np.eye(6, 7) + np.eye(6, 7, k=1))
    return SelectiveOrders.first(Plan(hierarchy="complex"), support, count, fixed)


def climb(orders, stalls=0):
    choices = []
    while orders := orders.next(MISMATCH, 0.01, stalls, 0.0):
        choices.append(orders)
        assert len(choices) < 50
    return choices


def test_the_worst_groups_are_raised_first_and_the_top_order_last():
    choices = climb(first())
    assert choices[0].plan.raised == (((2, 3), 2), ((5, 6), 2))
    assert choices[1].orders.tolist() == [2, 1, 2, 2, 1, 2]
    third = next(choice for choice in choices if choice.orders.max() == 3)
    assert third.orders.tolist() == [2, 1, 3, 2, 1, 3]
    assert (third.base.hierarchy, third.base.enclosing) == ("phase", True)


@pytest.mark.parametrize("stalls", [0, 3])
@pytest.mark.parametrize("count", [None, 1])
def test_a_climb_ends_repeats_no_plan_and_keeps_a_chosen_hierarchy(count, stalls):
    plans = [choice.plan for choice in climb(first(count, fixed=True), stalls)]
    assert len(set(plans)) == len(plans) > 2
    assert {plan.hierarchy for plan in plans} == {"complex"}


def test_a_relaxation_that_could_not_be_solved_is_not_tried_again():
    orders = first()
    failed = climb(orders)[0]
    assert failed.plan not in [choice.plan for choice in climb(orders.without(failed))]


def test_the_loop_needs_no_network():
    """On a frustrated triangle of signs, order 1 gives -1.5 and the optimum is -1."""
    builder = ProblemBuilder()
    x = builder.variables(["a", "b", "c"], Kind.REAL)
    builder.zero(x * x - 1, ["a", "b", "c"])
    pairs = x * x[[1, 2, 0]]
    builder.minimize(pairs + x * np.array([0.01, 0.02, 0.04]))
    search = problem_search(builder.build(), Groups(("all",), pairs, np.zeros(3, int)))
    assert follow(search, named_order).bound < -1.4
    follow(search, raise_to_rank_one)
    assert search.findings.guide.point == pytest.approx([1, -1, -1], abs=1e-3)
    assert -1.05 - 1e-5 < search.bound <= -1.05


@pytest.mark.parametrize(
    "options",
    [{}, {"raise_count": 1}, {"minors": True}, {"hierarchy": "phase"}, {"mismatch": 0.01}],
    ids=str,
)
def test_the_moment_method_ends_at_rank_one(options):
    network, _, expected = solved("case39")
    result = opf.solve(network, method="moment", **options)
    first, *_, last = rounds = result.relaxation.rounds
    tolerance = options.get("mismatch", 1)
    assert (result.status, result.cost) == ("optimal", pytest.approx(expected["f"], rel=1e-7))
    assert last.max_mismatch_mva < tolerance <= min(each.max_mismatch_mva for each in rounds[:-1])
    assert result.relaxation.max_mismatch_mva == last.max_mismatch_mva
    assert first.lower_bound < last.lower_bound == result.lower_bound
    assert first.raised == []
    assert set() < set(last.raised) < {bus["id"] for bus in result.bus}
    assert 1 <= min(first.eigenvalue_ratios) < min(last.eigenvalue_ratios) / 10
    if "raise_count" in options:
        assert [len(each.raised) for each in rounds] == list(range(len(rounds)))


def test_a_loose_tolerance_stops_at_order_one():
    result = opf.solve(solved("case39")[0], method="moment", mismatch=1000)
    assert [each.raised for each in result.relaxation.rounds] == [[]]


@pytest.mark.usefixtures("in_process")
def test_no_local_solve_comes_before_the_last_relaxation(monkeypatch):
    calls = []

    def watch(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: calls.append(owner) or original(*given))

    watch(Ipopt, "__call__")
    watch(Guarded, "solve")
    rounds = len(opf.solve(solved("case39")[0], method="moment").relaxation.rounds)
    assert rounds > 1
    assert calls[:rounds] == [Guarded] * rounds
    assert set(calls[rounds:]) == {Ipopt}


def test_minors_lie_between_the_orders():
    bounds = [
        opf.solve("pglib_opf_case5_pjm", **options).lower_bound
        for options in ({"order": 1}, {"order": 2, "minors": True}, {"order": 2})
    ]
    assert bounds[0] * (1 - 1e-5) <= bounds[1] <= bounds[2] * (1 + 1e-5)
    assert bounds[2] == pytest.approx(17551.89, rel=1e-5)
