"""The controls of a pandapower net, judged by pandapower's own power flow."""

import copy
import json
from itertools import product

import numpy as np
import pytest

from polyopf import opf
from polyopf.opf.given.positions import at_positions
from polyopf.opf.study.saved import with_plain_ratings

pp = pytest.importorskip("pandapower")
from tests.opf.files.pandapower import nets  # noqa: E402

CHANGER = {"tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_pos": 1}
RATIO = {**CHANGER, "tap_changer_type": "Ratio", "tap_step_percent": 2.5}
IDEAL = {**CHANGER, "tap_changer_type": "Ideal", "tap_step_degree": 2}
IRON = {"pfe_kw": 300, "i0_percent": 2}


def substation(three=False, **more):
    """A grid at 110 kV feeds loads over a transformer whose voltages are not those of its buses."""
    net = nets.empty()
    buses = [nets.add_bus(net, kv, low=0.8) for kv in (110, 20, 10)[: 2 + three]]
    nets.add_grid(net, 0, 10)
    more = {"pfe_kw": 0, "i0_percent": 0} | more
    if three:
        ratings = 115, 20.5, 10.2, 60, 40, 40, 10, 11, 12, 0.5, 0.6, 0.7
        pp.create_transformer3w_from_parameters(net, *buses, *ratings, **more)
    else:
        pp.create_transformer_from_parameters(net, *buses, 40, 115, 20.5, 1, 10, **more)
    for bus in buses[1:]:
        pp.create_load(net, bus, 20, 5)
    return net


def flow_at(net, result):
    """A power flow of the net, with the result's positions written into its tables."""
    net = copy.deepcopy(net)
    for control in result.controls:
        for cell in control["source"]:
            net[cell["table"]].at[cell["index"], cell["column"]] = cell["value"]
    tables = result.tables()
    if len(net.gen):
        net.gen.p_mw = tables["res_gen"].p_mw
        net.gen.vm_pu = tables["res_bus"].vm_pu[net.gen.bus].to_numpy()
    pp.runpp(net, numba=False, calculate_voltage_angles=True, tolerance_mva=1e-9)
    for name, frame in tables.items():
        for column in set(frame) & set(net.get(name, ())) - {"lam_p", "lam_q"}:
            np.testing.assert_allclose(frame[column], net[name][column], 0, 2e-4, err_msg=column)
    return net


@pytest.mark.parametrize(
    ("three", "data"),
    [
        *(
            (False, RATIO | {"tap_side": side, "shift_degree": 150} | iron | rating)
            for side, iron, rating in product(
                ("hv", "lv"), ({}, IRON), ({}, {"max_loading_percent": 50})
            )
        ),
        (False, RATIO | {"tap_side": "lv", "tap_step_degree": 180}),
        (False, IDEAL | IRON | {"tap_side": "lv"}),
        (False, IDEAL | {"tap_side": "hv"}),
        *(
            (True, RATIO | IRON | {"tap_side": side, "tap_step_degree": 0} | more)
            for side, more in product(
                ("hv", "mv"), ({"max_loading_percent": 50}, {"tap_at_star_point": True})
            )
        ),
        (True, IDEAL | {"tap_side": "lv"}),
    ],
)
def test_each_step_is_a_tap_pos_with_the_flows_and_the_loading_of_runpp(three, data):
    net = substation(three, **data)
    kind = "trafo3w" if three else "trafo"
    model = opf.Model(net, controls="taps,shifts")
    (((name, row), allowed),) = model._controls.ranges.items()
    (device,) = model.network.origin.devices
    given = model.network.branch[row, 8 if name == "tap" else 9]
    values = allowed.levels or np.linspace(allowed.low, allowed.high, allowed.steps)
    positions = [device.position(x / given if name == "tap" else x - given) for x in values]
    assert sorted(positions) == [-2, -1, 0, 1, 2]
    for value, position in list(zip(values, positions, strict=True))[::3]:
        net[kind].at[0, "tap_pos"] = position
        pp.runpp(net, numba=False, calculate_voltage_angles=True, tolerance_mva=1e-9)
        network = at_positions(model.network, [(name, row, value)])
        for each in network, with_plain_ratings(network):
            broken = opf.check(each, net).violations
            if "max_loading_percent" not in data:
                assert broken == []
                continue
            assert [x["constraint"] for x in broken] == [f"{kind} 0 max_loading_percent"]
            loading = 50 * broken[0]["value"] / broken[0]["limit"]
            assert loading == pytest.approx(net[f"res_{kind}"].loading_percent[0])


def test_taps_and_shunts_are_the_best_of_all_power_flows(tmp_path):
    net = substation(**RATIO, **IRON, tap_side="lv")
    pp.create_shunt(net, 1, q_mvar=-2, max_step=2, step=0, vn_kv=21)
    pp.create_shunt(net, 1, q_mvar=-5, max_step=1, step=0)
    result = opf.solve(net, controls=["shunts", "taps"], gap=1e-6)
    flow_at(net, result)
    costs = []
    other = copy.deepcopy(net)
    for other.trafo["tap_pos"], *other.shunt["step"] in product((-2, 0, 2), range(3), range(2)):
        pp.runpp(other, numba=False)
        costs.append(10 * other.res_ext_grid.p_mw[0])
    assert result.lower_bound <= min(costs) + 1e-6
    assert result.cost <= min(costs) + 1e-4
    plain = opf.solve(net)
    assert result.saving == pytest.approx(plain.cost - result.cost, abs=1e-4)
    assert "tap changer of trafo 0; the step of shunt 0, 1" in plain.message
    assert result.assumptions[0] == "held as given: the voltage of ext_grid 0 (not controllable)"

    result.save_certificate(tmp_path / "proof")
    assert opf.verify(net, tmp_path / "proof").options["controls"] == "taps,shunts"
    assert opf.verify(net, tmp_path / "proof")
    assert opf.check(net, json.loads(json.dumps(result.to_dict())))
    assert opf.solve(net, controls="taps,shunts", start=result).start["feasible"]
    start = opf.solve(net, controls="taps,shunts", start=plain).start
    assert (start["feasible"], start["cost"]) == (True, pytest.approx(plain.cost))


def test_a_tap_at_a_star_point_has_unequal_steps():
    data = RATIO | IRON | {"tap_side": "hv", "tap_step_degree": 0, "tap_at_star_point": True}
    net = substation(three=True, **data)
    result = opf.solve(net, controls="taps", gap=1e-6)
    flow_at(net, result)
    costs = []
    for net.trafo3w["tap_pos"] in range(-2, 3):
        pp.runpp(net, numba=False)
        costs.append(10 * net.res_ext_grid.p_mw[0])
    assert result.lower_bound - 1e-5 <= min(costs) == pytest.approx(result.cost)


def test_a_feeder_closes_a_line_with_an_open_switch_and_one_out_of_service(tmp_path):
    net = nets.feeder(r_pu=0.01)
    for bus in (2, 3):
        pp.create_load(net, nets.add_bus(net), 20)
        nets.add_line(net, bus - 1, bus, r_pu=0.05)
    nets.add_line(net, 0, 2, r_pu=0.01)
    nets.add_line(net, 0, 3, r_pu=0.01, in_service=False)
    nets.add_line(net, 1, 3, g_us_per_km=1, in_service=False)
    net.line.c_nf_per_km = 500.0
    pp.create_switch(net, 2, 3, "l", closed=False)
    result = opf.solve(net, reconfigure=True)
    tables = result.tables()
    assert tables["res_line"].in_service.tolist() == [True, False, False, True, True, False]
    assert tables["res_switch"].closed.tolist() == [True]
    flow_at(net, result)
    assert "switch" not in result.message
    assert "line 5: held as given, since its g_us_per_km is not zero" in result.warnings
    assert opf.check(net, result)
    result.save_certificate(tmp_path / "proof")
    assert opf.verify(net, tmp_path / "proof")


def test_a_gen_stops_unless_that_would_lift_a_limit():
    net = nets.feeder()
    for more in ({}, {"max_vm_pu": 1.05}):
        gen = nets.add_flexible(net, "gen", 10, 20, min_q_mvar=-50, max_q_mvar=50, **more)
        pp.create_poly_cost(net, gen, "gen", cp1_eur_per_mw=30)
    net.gen.loc[0, "max_vm_pu"] = np.nan
    result = opf.solve(net, commit=True)
    assert result.cost == pytest.approx(700)
    assert result.tables()["res_gen"].in_service.tolist() == [False, True]
    assert any(each.startswith("gen 1: held as given, since it limits") for each in result.warnings)
    flow_at(net, result)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"tap_step_degree": 30}, "each step changes both its ratio and its angle"),
        ({"tap_changer_type": None}, "its position has no effect"),
        ({"tap_max": np.nan}, "its tap_min and tap_max do not give"),
    ],
)
def test_a_tap_changer_that_cannot_move_exactly_is_named(data, cause):
    result = opf.solve(substation(**(RATIO | data), tap_side="hv"), controls="taps")
    assert f"trafo 0: held as given, since {cause}" in " ".join(result.warnings)
    assert "the case has no tap changer that can move" in result.warnings
    assert (result.controls, "the tap changer of trafo 0" in result.message) == ([], True)
