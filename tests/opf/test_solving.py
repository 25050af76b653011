"""Whole solves, against MATPOWER's costs and published optima."""

import json
from dataclasses import replace

import numpy as np
import pytest

from polyopf import opf
from polyopf.errors import InputError
from polyopf.opf.network.columns import Branch, Bus
from tests.opf.hard_cases import LIGHT_LOAD_OPTIMUM, light_load
from tests.opf.oracles import changed, pypower_case, solved, tiny

MATPOWER = {"case118": 129660.6964, "case300": 719725.1067}
FIRST_ORDER = {"case118": 129654.62, "case300": 719711.66}


@pytest.fixture
def verified(tmp_path):
    """Solve, and have every claim recomputed from the certificate."""

    def solve(case, **options):
        result = opf.solve(case, **options)
        result.save_certificate(tmp_path / "proof")
        assert opf.verify(case, tmp_path / "proof").faults == []
        json.dumps(result.to_dict(), allow_nan=False)
        return result

    return solve


def assert_optimal(result, cost):
    assert (result.status, result.certified) == ("optimal", True)
    assert result.cost == pytest.approx(cost, abs=0.01)
    assert result.max_violation <= 1e-6
    assert result.cost * (1 - result.options.gap) <= result.lower_bound < result.cost


@pytest.mark.parametrize("name", FIRST_ORDER)
def test_the_first_order_bound(name, verified):
    result = verified(name, order=1)
    assert result.lower_bound == pytest.approx(FIRST_ORDER[name], rel=2e-5)
    assert result.cost == pytest.approx(MATPOWER[name], rel=1e-7)
    assert result.gap > 1e-5
    assert len(result.relaxation.rounds) == 1


def test_scs_agrees(verified):
    result = verified("case118", order=1, backend="scs")
    assert result.lower_bound == pytest.approx(FIRST_ORDER["case118"], rel=1e-3)


@pytest.mark.parametrize("name", MATPOWER)
def test_a_gap_beyond_the_first_order(name, verified):
    result = verified(name, gap=1e-5)
    assert_optimal(result, MATPOWER[name])
    assert result.lower_bound > FIRST_ORDER[name]


@pytest.mark.parametrize(
    ("name", "cost"), [("WB2", 877.78), ("WB5", 946.58), ("case9mod", 3087.84)]
)
def test_cases_with_local_optima(name, cost, outside, verified):
    assert_optimal(verified(outside(f"cases/local-optima/{name}.m")), cost)


def test_a_lightly_loaded_network(verified):
    result = verified(light_load())
    assert_optimal(result, LIGHT_LOAD_OPTIMUM)
    bounds = [each.lower_bound for each in result.relaxation.rounds if each.lower_bound]
    assert bounds == sorted(bounds)
    assert bounds[-1] == result.lower_bound


def test_a_case_whose_first_order_is_loose(verified):
    assert_optimal(verified("pglib_opf_case5_pjm"), 17551.89)


def test_the_papers_literal_relaxation(outside, verified):
    case = outside("cases/local-optima/WB2.m")
    assert_optimal(verified(case, hierarchy="real", dense=True, order=2), 877.78)


@pytest.mark.parametrize(
    "options", [{"hierarchy": "real"}, {"dense": True}, {"backend": "clarabel"}], ids=str
)
@pytest.mark.parametrize("method", ["auto", "moment"])
def test_other_relaxations_reach_the_same_optimum(method, options, verified):
    assert_optimal(verified("pglib_opf_case3_lmbd", method=method, **options), 5812.64)


def test_the_loss_objective_is_total_generation(verified):
    result = verified("case14", objective="loss")
    assert_optimal(result, sum(gen["pg_mw"] for gen in result.gen))
    assert 259 < result.cost < solved("case14")[2]["gen"][:, 1].sum()


@pytest.mark.parametrize("options", [{}, {"order": 1}, {"method": "moment"}, {"penalty": "auto"}])
def test_an_overloaded_network_is_proven_infeasible(options, verified):
    result = verified(pypower_case("case9").scale_load(3), **options)
    assert (result.status, result.certified) == ("infeasible", True)
    assert result.cost is result.lower_bound is None


def shortened(impedance):
    """case9 with this impedance on the line from bus 4 to bus 5."""
    values = {Branch.BR_R: impedance / 2, Branch.BR_X: impedance}
    return changed(pypower_case("case9"), "branch", 1, values)


@pytest.mark.parametrize("options", [{}, {"method": "moment"}, {"penalty": 0.1}], ids=str)
def test_a_merged_networks_bound_is_not_the_cases(options, verified):
    whole, result = opf.solve(shortened(1e-3)), verified(shortened(1e-3), merge=2e-3, **options)
    assert (result.status, result.certified) == ("feasible", False)
    assert result.lower_bound is result.gap is None
    assert result.cost == pytest.approx(whole.cost, rel=1e-7)
    assert [bus["lam_p"] for bus in result.bus] == pytest.approx([b["lam_p"] for b in whole.bus])
    merged = result.relaxation
    assert (merged.buses, len(result.bus)) == (8, 9)
    assert merged.lower_bound <= merged.cost < result.cost
    assert 0 < merged.moved_va_deg < 1
    assert "merge" in result.message


def test_a_threshold_that_merges_nothing_keeps_the_bound():
    assert opf.solve("case9", merge=1e-6).status == "optimal"


def test_a_merged_networks_infeasibility_is_not_the_cases():
    """Only the line's reactance can absorb what the capacitor gives."""
    network = changed(tiny("base"), "bus", 1, {Bus.BS: 5})
    network = network.set_voltage_limits(vmin_pu=0.9, vmax_pu=1.1).take_out_generator(2)
    network = network.set_generator_limits(1, qmin_mvar=0)
    assert opf.solve(network).status == "optimal"
    result = opf.solve(network, merge=0.2)
    assert (result.status, result.certified) == ("feasible", False)
    assert "merged network is proven infeasible" in result.message


def test_a_merged_networks_point_is_not_the_cases():
    network = tiny("flow_limit").take_out_generator(2)
    result = opf.solve(network, merge=0.2)
    assert (result.status, result.cost) == ("failed", None)
    assert result.relaxation.cost == pytest.approx(1000)


def test_a_zero_impedance_needs_merging(verified):
    with pytest.raises(InputError, match="merge"):
        opf.solve(shortened(0))
    result = verified(shortened(0), merge=0)
    assert result.cost == pytest.approx(opf.solve(shortened(1e-5)).cost, rel=1e-5)
    at_4, at_5 = result.bus[3:5]
    assert (at_4["vm"], at_4["va_deg"]) == pytest.approx((at_5["vm"], at_5["va_deg"]))
    assert result.branch[1]["pf_mw"] == pytest.approx(-result.branch[1]["pt_mw"])
    assert result.branch[1]["pf_mw"] > 1


def test_a_load_that_an_outage_cuts_off_is_proven_infeasible(verified):
    network = pypower_case("case9").take_out_branch(4, 5).take_out_branch(5, 6)
    assert verified(network).status == "infeasible"


@pytest.mark.parametrize("method", ["auto", "moment"])
def test_concave_costs_are_raised_with_their_buses(method, verified):
    network = opf.load_network("pglib_opf_case3_lmbd__api")
    gencost = np.array([[2, 0, 0, 3, -0.01 * k, 20 * k, 0] for k in (1, 1.3, 1.6)])
    network = replace(network, gencost=gencost)
    assert_optimal(verified(network, method=method), opf.solve(network, order=2).lower_bound)


def test_a_network_that_costs_nothing(verified):
    network = pypower_case("case9")
    result = verified(replace(network, gencost=network.gencost * (np.arange(7) < 4)))
    assert (result.status, result.cost) == ("optimal", 0)


def test_a_bound_above_the_cost_is_never_lowered_in_silence(monkeypatch):
    assert opf.solve("case9").warnings == []
    monkeypatch.setattr("polyopf.search.core.proven_bound", lambda *_: 5300.0)
    result = opf.solve("case9")
    assert result.lower_bound == result.cost == pytest.approx(5296.69, abs=0.01)
    assert "bound is above the dispatch's cost by 6.3e-04" in result.warnings[0]
