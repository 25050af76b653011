"""Each element means what pandapower documents. The costs are worked out by hand."""

import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from polyopf import opf
from polyopf.errors import InputError
from polyopf.opf.network.columns import Bus, Gen
from tests.opf.files.pandapower.nets import (
    add_bus,
    add_dcline,
    add_flexible,
    add_grid,
    add_line,
    feeder,
)

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def solved(net, cost):
    result = opf.solve(net)
    assert (result.status, result.cost) == ("optimal", pytest.approx(cost, rel=1e-4))
    return result


def warnings_of(net):
    return " ".join(opf.load_network(net).warnings)


@pytest.mark.parametrize("holder", ["bus", "gen"])
def test_the_tightest_voltage_limit_holds(holder):
    """The line carries V sqrt(1 - V^2) / x: 139.66 MW at 0.99. The rest of 200 MW costs 30."""
    net = feeder(200)
    pp.create_switch(net, 1, add_bus(net, low=0.99 if holder == "bus" else 0.8), "b")
    dear = add_flexible(net, "gen", 0, 200, min_vm_pu=0.99 if holder == "gen" else 0.5)
    add_flexible(net, "gen", 0, 0, min_vm_pu=0.95, max_vm_pu=1.2)
    pp.create_poly_cost(net, dear, "gen", cp1_eur_per_mw=30)
    voltages = solved(net, 3206.866).tables()["res_bus"].vm_pu
    assert voltages.tolist() == pytest.approx([1, 0.99, 0.99], abs=1e-5)


def test_a_set_point_follows_its_ext_grid_and_overrides_its_bus():
    net = feeder()
    net.ext_grid = net.ext_grid.assign(vm_pu=1.15, controllable=False).set_axis([7])
    assert opf.load_network(net).bus[0, [Bus.VMIN, Bus.VMAX]].tolist() == [1.15, 1.15]
    assert "ext_grid 7: not controllable" in warnings_of(net)
    net.ext_grid["controllable"] = True
    assert opf.load_network(net).bus[0, [Bus.VMIN, Bus.VMAX]].tolist() == [0.9, 1.1]


@pytest.mark.parametrize("kind", ["load", "storage"])
def test_a_consumers_cost_is_a_polynomial_in_its_own_power(kind):
    """10 (50 + p) + 0.5 p^2 - 30 p + 7 is least at p = 20, and q^2 - 4 q + 9 at q = 2."""
    net = feeder()
    index = add_flexible(net, kind, 0, 40, min_q_mvar=-5, max_q_mvar=5)
    pp.create_poly_cost(net, index, kind, -30, 7, -4, 9, cp2_eur_per_mw2=0.5, cq2_eur_per_mvar2=1)
    own = solved(net, 312).tables()[f"res_{kind}"].loc[index]
    assert own.tolist() == pytest.approx([20, 2], abs=1e-3)


def test_a_piecewise_cost_leaves_the_other_costs_whole():
    """20 MW at 5, and 30 MW at 100 + 10 p + 0.01 p^2."""
    net = feeder()
    net.poly_cost.loc[0, ["cp0_eur", "cp2_eur_per_mw2"]] = 100, 0.01
    pp.create_pwl_cost(net, add_flexible(net, "sgen", 0, 40), "sgen", [[0, 20, 5], [20, 40, 15]])
    solved(net, 509)


@pytest.mark.parametrize(
    ("kind", "low", "points", "cost"),
    [
        ("load", 0, [[0, 20, -30], [20, 40, -5]], 70 * 10 - 20 * 30),
        ("storage", -40, [[-40, -10, -20], [-10, 40, -4]], 40 * 10 + 200),
    ],
)
def test_each_slope_of_a_bid_holds_between_its_own_powers(kind, low, points, cost):
    net = feeder()
    pp.create_pwl_cost(net, add_flexible(net, kind, low, 40), kind, points)
    solved(net, cost)


def test_load_that_is_cut_off_is_named():
    net = feeder()
    add_line(net, 1, add_bus(net), in_service=False)
    pp.create_load(net, 2, 30)
    result = solved(net, 500)
    assert "load 1 at bus 2 (30 MW): cut off" in result.warnings[0]
    assert result.to_dict()["net"]["res_bus"][2]["vm_pu"] is None


def test_an_xward_holds_its_voltage():
    """Nothing is controllable, so the one feasible point is runpp's."""
    net = feeder(r_pu=0.05)
    pp.create_xward(net, 1, 0, 0, 0, 0, r_ohm=0, x_ohm=12.1, vm_pu=1.05)
    solved(net, 519.645)


@pytest.mark.parametrize("column", ["max_i_ka", "max_loading_percent"])
def test_a_rating_of_nan_is_no_limit(column):
    net = feeder()
    net.line[column] = np.nan
    solved(net, 500)


@pytest.mark.parametrize(
    ("ends", "p_mw", "percent", "loss_mw", "price", "cost"),
    [
        ((2, 1), 10, 0, 0, 0, 30 * 10 + 20 * 30),
        ((2, 1), 10, 10, 1, 2, 30 * 10 + 24 * 30 + 30 * 2),
        ((1, 2), -10, 10, 1, 2, 30 * 10 + 24 * 30 - 26 * 2),
    ],
)
def test_a_dc_line_brings_its_30_mw_less_losses(ends, p_mw, percent, loss_mw, price, cost):
    net = feeder(price=30)
    add_grid(net, add_bus(net), price=10)
    link = add_dcline(net, *ends, 30, p_mw, percent, loss_mw)
    pp.create_poly_cost(net, link, "dcline", price)
    flows = solved(net, cost).tables()["res_dcline"].loc[link, ["p_from_mw", "p_to_mw"]].tolist()
    assert flows[:: np.sign(p_mw)] == pytest.approx([30, loss_mw + 0.3 * percent - 30], abs=1e-4)


@pytest.mark.parametrize(("hv_kv", "lv_kv", "tap"), [(110, 21, 0), (115, 20, -4), (110, 20, 5)])
@pytest.mark.parametrize("iron_kw", [0, 300])
def test_a_transformer_is_loaded_to_its_limit_as_runpp_counts_it(hv_kv, lv_kv, tap, iron_kw):
    net = feeder()
    net.line["in_service"], net.bus.loc[1, "vn_kv"] = False, 20
    net.bus.loc[1, ["min_vm_pu", "max_vm_pu"]] = 0.8, 1.2
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 1.5, "tap_pos": tap}
    pp.create_transformer_from_parameters(
        *(net, 0, 1, 40, hv_kv, lv_kv, 0.3, 12, iron_kw, iron_kw / 200, 150),
        **taps | {"tap_changer_type": "Ratio", "max_loading_percent": 80},
    )
    pp.create_poly_cost(net, add_flexible(net, "sgen", 0, 50), "sgen", 30)
    tables = opf.solve(net).tables()
    net.sgen["p_mw"] = tables["res_sgen"].p_mw
    pp.runpp(net, numba=False)
    assert net.res_trafo.loading_percent[0] == pytest.approx(80, abs=1e-3)
    assert tables["res_trafo"].loading_percent[0] == pytest.approx(80, abs=1e-3)


def test_a_fixed_generator_is_scaled_and_reads_its_capability_curve():
    net = feeder()
    curve = {"id_q_capability_characteristic": 4, "reactive_capability_curve": True}
    pp.create_gen(net, 1, 20, controllable=False, scaling=0.5, **curve)
    columns = ["id_q_capability_curve", "p_mw", "q_min_mvar", "q_max_mvar"]
    net["q_capability_curve_table"] = pd.DataFrame([[4, 0, -8, 9], [4, 40, -4, 5]], None, columns)
    limits = opf.load_network(net).gen[1, [Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]]
    assert limits.tolist() == [10, 10, -6, 7]


def setting(kind, column, value):
    def change(net):
        net[kind][column] = value

    return change


@pytest.mark.parametrize(
    ("change", "told"),
    [
        (lambda net: pp.create_sgen(net, 1, 9, min_p_mw=0, max_p_mw=5), "sgen 0: .* at the limit"),
        (lambda net: add_grid(net, 1, 5), "ext_grid 1: .* its angle is free"),
        (lambda net: add_dcline(net, 0, 1, 5, p_mw=0), "dcline 0: with p_mw 0"),
        (lambda net: pp.create_poly_cost(net, 0, "load", 3), "not counted: load 0"),
        (lambda net: pp.set_user_pf_options(net, trafo_model="pi"), "trafo_model: not applied"),
        (lambda net: net.update(heat_pump=net.load), r"net\.heat_pump .* left out"),
        (lambda net: pp.create_switch(net, 1, add_bus(net, 115), "b"), "bus 2: .* another vn_kv"),
        (setting("load", "const_z_p_percent", 30.0), "load 0: voltage-dependent"),
    ],
)
def test_what_is_not_taken_as_given_is_told(change, told):
    net = feeder()
    assert not warnings_of(net)
    change(net)
    assert re.search(told, warnings_of(net))


def priced(*points):
    return lambda net: pp.create_pwl_cost(net, add_flexible(net, "load", 0, 9), "load", [*points])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda net: pp.create_svc(net, 1, 1, -10, 1, 145), r"net\.svc 0: it is not modelled"),
        (lambda net: pp.create_impedance(net, 0, 1, 0.1, 0.1, 9, xtf_pu=0.2), "by direction"),
        (lambda net: add_flexible(net, "sgen", 5, 1), r"net\.sgen 0: min_p_mw is above max_p_mw"),
        (
            lambda net: add_flexible(
                net, "gen", 0, 5, reactive_capability_curve=True, id_q_capability_characteristic=4
            ),
            r"net\.gen 0: the capability curve",
        ),
        (
            lambda net: pp.create_switch(net, 0, add_bus(net, low=1.02), "b"),
            r"bus 2 min_vm_pu \(1\.02\) is above ext_grid 0 vm_pu",
        ),
        (lambda net: pp.create_poly_cost(net, 0, "ext_grid", 1, check=False), "already has a cost"),
        (priced([0, 5, -5], [5, 9, -30]), r"net\.load 1: .* not convex"),
        (priced([0, 4, 1], [5, 9, 2]), r"net\.pwl_cost 0: each piece"),
        (setting("load", "p_mw", np.nan), r"net\.load 0: p_mw is missing"),
        (setting("load", "p_mw", "50 MW"), r"net\.load 0: p_mw is not a number"),
        (setting("load", "bus", 9), r"net\.load 0: its bus is not in net\.bus"),
        (setting("line", "x_ohm_per_km", np.nan), r"net\.line 0: x_ohm_per_km"),
        (setting("line", "length_km", 0.0), "zero impedance.* from bus 0 to 1"),
        (setting("line", "parallel", 0), r"net\.line 0: parallel must be positive"),
        (
            lambda net: pp.create_transformer_from_parameters(net, 0, 1, 9, 110, 110, 5, 4, 0, 0),
            r"net\.trafo 0: vk_percent is 0, or less than vkr_percent",
        ),
        (setting("ext_grid", "in_service", False), "no ext_grid"),
    ],
)
def test_a_refusal_names_the_element(change, cause):
    net = feeder()
    change(net)
    with pytest.raises(InputError, match=cause):
        opf.solve(net)
