import copy
import pickle

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pypower.api import ppoption, runopf

from polyopf import opf
from polyopf.errors import InputError
from polyopf.opf.files import load_network
from polyopf.opf.network.columns import Branch, Bus, BusType, Gen

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

# Reactive power hardly changes the cost, so the default tolerances leave it loose.
TIGHT = {"PDIPM_COSTTOL": 1e-9, "PDIPM_GRADTOL": 1e-8, "PDIPM_COMPTOL": 1e-8}


def feeder():
    """Scattered indices, switches, iron losses, a rated line, and each kind of unit."""
    net = pp.create_empty_network(sn_mva=10)
    for index, kv in (
        (40, 110),
        (0, 20),
        (7, 20),
        (12, 20),
        (13, 20),
        (30, 10),
        (31, 20),
        (50, 20),
    ):
        pp.create_bus(net, kv, index=index, min_vm_pu=0.95, max_vm_pu=1.05, in_service=index != 50)
    pp.create_ext_grid(net, 40, vm_pu=1.02)
    pp.create_transformer(net, 40, 0, "40 MVA 110/20 kV", index=8, tap_pos=1)
    pp.create_transformer3w(net, 40, 31, 30, "63/25/38 MVA 110/20/10 kV", index=2)
    net.trafo.shift_degree = 0.0
    cable = "NA2XS2Y 1x240 RM/25 12/20 kV"
    pp.create_line(net, 0, 7, 2, cable, index=9, max_loading_percent=40)
    pp.create_line(net, 7, 12, 3, cable, index=4, max_loading_percent=100)
    pp.create_line(net, 0, 12, 3, cable, index=5, max_loading_percent=100, in_service=False)
    pp.create_line(net, 31, 13, 3, cable, index=6, max_loading_percent=100)
    pp.create_switch(net, 12, 13, "b")
    pp.create_switch(net, 13, 6, "l", closed=False)
    limits = {"min_p_mw": 0, "min_q_mvar": -1, "max_q_mvar": 1, "controllable": True}
    pp.create_load(net, 13, 8, 1, controllable=False)
    pp.create_load(net, 30, 3, 1, controllable=False)
    pp.create_gen(net, 12, 1, index=6, max_p_mw=9, **limits)
    pp.create_sgen(net, 7, 1, index=5, max_p_mw=1, **limits)
    pp.create_load(net, 7, 1, index=11, max_p_mw=2, **limits)
    for index, kind, price in (
        (0, "ext_grid", 10),
        (6, "gen", 30),
        (5, "sgen", 5),
        (11, "load", -50),
    ):
        pp.create_poly_cost(net, index, kind, cp1_eur_per_mw=price)
    return net


def solve(network):
    """PYPOWER's solution of the network, as a cost and pandapower's tables."""
    case = {name: getattr(network, name).copy() for name in ("bus", "gen", "branch", "gencost")}
    options = ppoption(VERBOSE=0, OUT_ALL=0, OPF_FLOW_LIM=2 * network.current_limits, **TIGHT)
    result = runopf(case | {"baseMVA": network.base_mva}, options)
    assert result["success"]
    keys = ("from", "to", "pf_mw", "qf_mvar", "pt_mw", "qt_mvar")
    return result["f"], network.origin.tables(
        [dict(id=r[0], vm=r[7], va_deg=r[8], lam_p=r[13], lam_q=r[14]) for r in result["bus"]],
        [dict(pg_mw=r[1], qg_mvar=r[2]) for r in result["gen"]],
        [dict(zip(keys, r[[0, 1, 13, 14, 15, 16]], strict=True)) for r in result["branch"]],
    )


@pytest.mark.parametrize("make", [pn.case9, pn.case30, feeder])
def test_the_network_means_what_runopp_means(make):
    net = make()
    network = pickle.loads(pickle.dumps(load_network(net)))
    cost, tables = solve(network)
    pp.runopp(net, numba=False, **TIGHT)
    assert cost == pytest.approx(net.res_cost, rel=1e-5)
    assert {"res_bus", "res_ext_grid", "res_gen", "res_line"} <= set(tables)
    for name, table in tables.items():
        theirs = net[name].loc[table.index, table.columns].dropna()
        np.testing.assert_allclose(table.loc[theirs.index], theirs, atol=0.02, err_msg=name)


@pytest.mark.parametrize("make", [pn.case9, pn.case30, feeder])
def test_a_solve_agrees_with_runopp_where_a_rating_binds(make):
    net = make()
    if make is pn.case9:
        net.line.loc[6, "max_loading_percent"] = 40.0
    result = opf.solve(net, order=1)
    pp.runopp(net, numba=False, **TIGHT)
    assert (net.res_line.loading_percent - net.line.max_loading_percent).max() > -1e-3
    assert any(limit["limit"].startswith("current") for limit in result.binding)
    assert result.cost == pytest.approx(net.res_cost, rel=1e-5)
    assert result.lower_bound <= net.res_cost * (1 + 1e-6)
    for name, table in result.tables().items():
        theirs = net[name].loc[table.index, table.columns].dropna()
        np.testing.assert_allclose(table.loc[theirs.index], theirs, atol=0.02, err_msg=name)


def test_buses_keep_their_indices_and_the_net_is_untouched():
    net = feeder()
    before = copy.deepcopy(net)
    network = load_network(net)
    assert pp.toolbox.nets_equal(net, before)
    assert dict(network.bus[:, [Bus.BUS_I, Bus.PD]].tolist())[30] == 3
    assert network.gen[:, Gen.GEN_BUS].tolist() == [40, 12, 7, 7]
    assert network.gen[0, Gen.PMAX] == np.inf
    assert network.gen[3, Gen.PMAX] > 0  # a box, not a load at constant power factor


def test_iron_losses_go_out_with_their_transformer():
    net = feeder()
    edited = load_network(net).take_out_branch(40, 0).take_out_branch(40, 0)
    net.trafo[["pfe_kw", "i0_percent"]] = 0.0
    np.testing.assert_allclose(edited.bus[:, Bus.GS], load_network(net).bus[:, Bus.GS], atol=1e-12)


def test_the_cost_of_an_idle_generator_goes_to_no_other():
    net = feeder()
    expected = load_network(net).gencost
    pp.create_gen(net, 7, 1, index=2, in_service=False)
    pp.create_poly_cost(net, 2, "gen", cp1_eur_per_mw=999)
    network = load_network(net)
    assert np.array_equal(network.gencost, expected)
    assert any("gen 2" in warning for warning in network.warnings)


def test_a_rated_transformer_with_iron_losses_is_edited_as_one():
    net = feeder()
    net.trafo["max_loading_percent"] = 100.0
    network = load_network(net)
    ((first, second),) = network.origin.halves.items()
    for edited in (network.take_out_branch(0, 40), network.take_out_branch_row(second + 1)):
        changed = edited.branch[:, Branch.BR_STATUS] != network.branch[:, Branch.BR_STATUS]
        assert np.flatnonzero(changed).tolist() == [first, second]
        assert edited.bus[-1, Bus.BUS_TYPE] == BusType.NONE
    rated = network.set_branch_limits(40, 0, rate_mva=7)
    assert rated.branch[[first, second], Branch.RATE_A].tolist() == [7, 7]
    with pytest.raises(InputError, match="half of a T circuit"):
        network.set_branch_limits(40, 0, angmax_deg=10)


def test_a_net_for_power_flow_only_is_refused():
    with pytest.raises(InputError, match=r"net\.gen .* min_p_mw"):
        load_network(pn.example_simple())
    with pytest.raises(InputError, match=r"pandapower net: net\.bus is empty"):
        load_network(pp.create_empty_network())
