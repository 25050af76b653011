"""A penalty may choose the point. It never enters a reported cost or bound."""

import numpy as np
import pytest

from polyopf import opf
from tests.opf.hard_cases import LIGHT_LOAD_OPTIMUM, light_load
from tests.opf.oracles import solved


def true_cost(result):
    costs = result.network.gencost[:, 4:]
    return sum(np.polyval(row, gen["pg_mw"]) for row, gen in zip(costs, result.gen, strict=True))


def reactive(result):
    return sum(gen["qg_mvar"] for gen in result.gen)


def test_a_reactive_penalty_is_in_dollars_per_mvarh():
    """The penalized problem is the case with that price on Q, which the file can say itself."""
    network, _, expected = solved("case9")
    result = opf.solve(network, penalty=3.0)
    priced = np.vstack([network.gencost, np.tile([2, 0, 0, 3, 0, 3.0, 0], (3, 1))])
    tables = {name: getattr(network, name) for name in ("bus", "gen", "branch")}
    other = opf.solve(opf.Network("priced", network.base_mva, **tables, gencost=priced))
    relaxation = result.relaxation
    assert relaxation.penalty == 3
    assert relaxation.rounds[-1].penalized_bound == pytest.approx(other.cost, rel=1e-4)
    assert relaxation.cost == pytest.approx(other.cost - 3 * reactive(other), rel=1e-6)
    assert relaxation.cost > result.cost == pytest.approx(expected["f"], rel=1e-7)
    assert relaxation.gap == pytest.approx(1 - result.lower_bound / relaxation.cost)


@pytest.mark.parametrize("penalty", [0, 1.0, 100.0, "auto"])
def test_the_bound_is_never_the_penalized_one(penalty, tmp_path):
    network, _, expected = solved("case39")
    result = opf.solve(network, penalty=penalty)
    first, *penalized = result.relaxation.rounds
    assert result.relaxation.max_mismatch_mva < 1 < first.max_mismatch_mva
    assert result.cost == pytest.approx(true_cost(result))
    assert first.lower_bound <= result.lower_bound <= expected["f"] * (1 + 1e-9)
    assert result.relaxation.lower_bound == result.lower_bound
    assert first.penalized_bound is None
    if result.relaxation.penalty:
        assert penalized[-1].penalized_bound > result.cost
    result.save_certificate(tmp_path / "proof")
    assert opf.verify(network, tmp_path / "proof").faults == []


def test_auto_finds_a_penalty_that_costs_little():
    result = opf.solve(light_load(), penalty="auto")
    assert result.relaxation.max_mismatch_mva < 1
    assert result.relaxation.cost == pytest.approx(LIGHT_LOAD_OPTIMUM, rel=0.01)
    assert result.lower_bound <= LIGHT_LOAD_OPTIMUM + 0.005


@pytest.mark.parametrize("hierarchy", ["auto", "real"])
def test_a_line_penalty_reaches_rank_one_at_order_one(hierarchy):
    network, _, expected = solved("case39")
    result = opf.solve(network, line_penalty=5.0, hierarchy=hierarchy)
    relaxation = result.relaxation
    assert not any(each.raised for each in relaxation.rounds)
    assert relaxation.max_mismatch_mva < 1 < relaxation.rounds[0].max_mismatch_mva
    # Order 1 is loose at the lossless transformer of the generator on bus 30.
    rows = [result.branch[row - 1] for row in relaxation.problematic_branches]
    assert (2, 30) in [(row["from"], row["to"]) for row in rows]
    assert len(rows) < len(result.branch) / 2
    assert result.lower_bound <= result.cost <= relaxation.cost < 1.01 * expected["f"]


def test_no_line_is_priced_where_order_one_is_exact():
    result = opf.solve("case14", line_penalty=5.0)
    assert (result.status, result.relaxation.problematic_branches) == ("optimal", [])
