import pytest

from polyopf import InputError, opf
from tests.opf.oracles import solved


def test_rank_one_costs_at_most_half_a_percent_more_than_the_bound():
    network, _, expected = solved("case39")
    result = opf.solve(network, method="laplacian")
    first, *_, last = result.relaxation.rounds
    assert last.step == "order 1, Laplacian"
    assert last.max_mismatch_mva < 1 < first.max_mismatch_mva
    assert result.lower_bound == first.lower_bound < expected["f"]
    assert result.cost <= result.relaxation.cost <= 1.00501 * result.lower_bound
    assert result.max_violation <= 1e-6


def test_the_allowance_grows_where_the_optimum_is_above_it():
    result = opf.solve("pglib_opf_case5_pjm", method="laplacian")
    assert result.relaxation.max_mismatch_mva < 1
    assert result.lower_bound == pytest.approx(16635.78, rel=1e-5)
    assert 17551.8 < result.cost <= result.relaxation.cost


def test_a_relaxation_of_rank_one_needs_no_round():
    result = opf.solve(solved("case14")[0], method="laplacian")
    assert (result.status, len(result.relaxation.rounds)) == ("optimal", 1)
    assert result.relaxation.cost == result.cost


@pytest.mark.parametrize("other", ["order", "penalty", "line_penalty"])
def test_another_objective_or_order_is_refused(other):
    with pytest.raises(InputError, match=f"omit {other}"):
        opf.solve("case9", method="laplacian", **{other: 1})
