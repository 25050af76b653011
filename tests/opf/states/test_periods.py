from dataclasses import replace
from itertools import groupby, pairwise, product

import numpy as np
import pytest
from pypower.api import case9, case118

import polyopf
from polyopf import opf
from polyopf.errors import InputError
from polyopf.opf.components.stated import Stated
from polyopf.opf.network.columns import Gen
from polyopf.opf.states.certificates import complete
from polyopf.opf.states.stacking import Whole
from polyopf.options import OpfOptions


def town(load_mw, price=10.0, dear=50.0, pmin_mw=0.0, idle=0.0):
    """A lossless line from a unit of 100 MW to a town, which has a dear unit of its own."""
    limits = {"qmin_mvar": -100, "qmax_mvar": 100, "pmax_mw": 100}
    return (
        opf.Network()
        .add_bus(1, reference=True)
        .add_bus(2, pd_mw=load_mw)
        .add_branch(1, 2, x_pu=0.05)
        .add_generator(1, cost=[price, 0], **limits)
        .add_generator(2, cost=[dear, idle], pmin_mw=pmin_mw, **limits)
    )


def proven(model, path):
    result = model.solve(gap=1e-5, threads=1)
    assert result.status == "optimal"
    result.save_certificate(path / "proof")
    found = model.verify(path / "proof")
    assert (found.faults, found.status) == ([], "optimal")
    assert found.value == pytest.approx(result.cost)
    return result


@pytest.mark.parametrize(("objective", "unit"), [("cost", "$"), ("loss", "MWh")])
def test_periods_with_no_coupling_are_separate_solves(objective, unit, tmp_path):
    networks = [opf.load_network(case9()).scale_load(x) for x in (0.7, 1, 1.2)]
    result = proven(opf.Model(networks, hours=0.5, objective=objective), tmp_path)
    alone = [opf.solve(each, objective=objective) for each in networks]
    assert (result.cost, result.unit) == (pytest.approx(sum(x.cost for x in alone) / 2), unit)
    for state, own in zip(result.states, alone, strict=True):
        assert state["cost"] == pytest.approx(own.cost)
        for key in ("id", "vm", "lam_p"):
            assert [x[key] for x in state["bus"]] == pytest.approx(own.arrays()["bus"][key], 1e-3)
    assert result.bus == result.states[0]["bus"]
    assert result.tables()["gen_by_state"].pg_mw[2, 3] == result.states[2]["gen"][2]["pg_mw"]


def test_a_ramp_holds_between_periods_and_has_its_price(tmp_path):
    model = opf.Model([town(20), town(90)], hours=2)
    model.limit_ramp(1, 15)
    result = proven(model, tmp_path)
    assert result.cost == pytest.approx(2 * (20 * 10 + 50 * 10 + 40 * 50))
    assert result.value(model.period[1].gen[1].p) == pytest.approx(50)
    (ramp,) = (x for x in result.states[1]["binding"] if x["limit"] == "ramp_up")
    assert [ramp["value"], ramp["price"]] == pytest.approx([30, 40], rel=1e-4)
    model.limit_ramp(1, 16)
    assert not model.verify(tmp_path / "proof")
    assert polyopf.minimize(*model.polynomials()).value == pytest.approx(result.cost - 160, 1e-4)


def test_storage_loses_on_the_way_in_and_on_the_way_out(tmp_path):
    model = opf.Model([town(20), town(150)], hours=2)
    store = model.add_storage(2, energy_mwh=50, power_mw=40, efficiency=0.8, initial_mwh=10)
    result = proven(model, tmp_path)
    assert [result.value(x) for x in store.p] == pytest.approx([-25, 16], abs=1e-4)
    assert result.storage[0]["energy_mwh"] == pytest.approx([50, 10], abs=1e-4)
    assert result.cost == pytest.approx(2 * (45 * 10 + 100 * 10 + 34 * 50))
    assert result.variables == []


def test_storage_does_not_burn_energy_when_prices_are_negative(tmp_path):
    model = opf.Model([town(30, price=-20)] * 2)
    store = model.add_storage(2, energy_mwh=10, power_mw=20, efficiency=0.5, initial_mwh=10)
    result = proven(model, tmp_path)
    assert [result.value(x) for x in store.p] == pytest.approx([5, -20], abs=1e-4)
    assert result.cost == pytest.approx(-20 * 75)


@pytest.mark.parametrize(("startup", "up", "down"), [(0, 0, 0), (900, 0, 0), (50, 3, 0), (0, 0, 3)])
def test_commitment_is_the_best_of_all_schedules(startup, up, down, tmp_path):
    loads = [50, 130, 60, 60, 120]
    model = opf.Model([town(x, pmin_mw=10, idle=30) for x in loads])
    model.allow_commitment(2, startup_cost=startup, min_up_hours=up, min_down_hours=down)

    def cost(schedule):
        runs = [(on, len(list(run))) for on, run in groupby(schedule)][1:-1]
        if any(length < (up if on else down) for on, length in runs):
            return np.inf
        total = startup * sum(after > before for before, after in pairwise(schedule))
        for on, load in zip(schedule, loads, strict=True):
            own = max(load - 100, 10) * on
            total += 10 * (load - own) + 50 * own + 30 * on if load - own <= 100 else np.inf
        return total

    result = proven(model, tmp_path)
    assert result.cost == pytest.approx(min(map(cost, product((0, 1), repeat=len(loads)))))
    assert result.value(model.cost) == pytest.approx(result.cost)
    schedule = [round(result.value(period.gen[2].on)) for period in model.period]
    assert cost(schedule) == pytest.approx(result.cost)


def test_a_unit_may_start_at_a_pmin_above_its_ramp(tmp_path):
    model = opf.Model([town(x, pmin_mw=30) for x in (50, 110, 50)])
    model.allow_commitment(2)
    model.limit_ramp(2, 5)
    result = proven(model, tmp_path)
    assert [x["gen"][1]["pg_mw"] for x in result.states] == pytest.approx([0, 30, 0], abs=1e-4)


def test_rows_and_injections_reach_their_own_periods(tmp_path):
    model = opf.Model([town(50), town(80)])
    pv = model.variable("pv", 0, 5)
    model.inject(2, pv)
    model.inject(model.period[1].bus[2], 10)
    model.require(model.period[1].branch[1].pf <= 60, "line")
    result = proven(model, tmp_path)
    assert result.cost == pytest.approx(45 * 10 + 60 * 10 + 5 * 50)
    assert result.price("line") == pytest.approx(-40, rel=1e-4)


def test_a_nets_storage_keeps_its_energy(tmp_path):
    pp = pytest.importorskip("pandapower")
    nets = []
    for price in (10, 50):
        net = pp.create_empty_network()
        a, b = pp.create_buses(net, 2, 20, min_vm_pu=0.9, max_vm_pu=1.1)
        pp.create_ext_grid(net, a)
        pp.create_line_from_parameters(net, a, b, 1, 0, 0.1, 0, 1)
        pp.create_load(net, b, 3)
        limits = {"min_p_mw": -2, "max_p_mw": 2, "min_q_mvar": 0, "max_q_mvar": 0}
        pp.create_storage(net, b, 0, 2, soc_percent=25, controllable=True, **limits)
        pp.create_poly_cost(net, 0, "ext_grid", price)
        nets.append(net)
    result = proven(opf.Model(nets), tmp_path)
    assert result.storage[0]["p_mw"] == pytest.approx([-1.5, 1.5], abs=1e-4)
    assert "energy" not in result.message + "".join(result.warnings)
    assert result.tables()["res_storage_by_state"].p_mw[1, 0] == pytest.approx(-1.5, abs=1e-4)


def test_the_cases_ramp_columns_are_per_hour():
    network = town(20)._set("gen", 0, {Gen.RAMP_10: 5})
    model = opf.Model([network, network.set_load(2, 90)])
    model.limit_ramp(1)
    assert model.solve().states[1]["gen"][0]["pg_mw"] == pytest.approx(50)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda m: opf.Model([]), "empty"),
        (lambda m: opf.Model([town(1)], hours=0), "hours must be a number that is above 0"),
        (lambda m: opf.Model([town(1), case9()]), "period 1: it has 9 bus rows"),
        (lambda m: opf.Model([town(1), town(1).take_out_generator(2)]), "gen row 2.*GEN_STATUS"),
        (lambda m: m.add_storage(2, 10, 5, 1.1, 0), "efficiency must be .* at most 1"),
        (lambda m: m.add_storage(2, 10, 5, 0, 0), "efficiency must be .* above 0"),
        (lambda m: m.add_storage(2, 10, 5, 1, 11), "initial_mwh 11 is above the capacity"),
        (lambda m: m.add_storage(2, 10, np.nan, 1, 0), "power_mw must be a number"),
        (lambda m: m.add_storage(3, 10, 5, 1, 0), "no bus 3"),
        (lambda m: m.limit_ramp(1, -1), "ramp of gen 1: mw_per_hour must be"),
        (lambda m: m.limit_ramp(1), "no RAMP_30"),
        (lambda m: opf.Model(town(1)).limit_ramp(1, 5), "this model has none"),
        (lambda m: m.solve(merge=0.1), "merge"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call(opf.Model([town(20), town(30)]))


def test_a_rounded_schedule_runs_for_longer_until_it_meets_the_least_times():
    model = opf.Model([town(50)] * 10)
    model.allow_commitment(2, min_up_hours=2, min_down_hours=3)
    stack, added = complete(Whole(model._states, *model._study(OpfOptions()), False))
    positions = stack.grid.start_positions.moved()
    positions.running[1::2] = [0, 1, 0, 0, 1, 0, 0, 0, 0, 1]
    for repair in Stated.of(stack.grid, added).state.repairs:
        repair(positions)
    assert positions.running[1::2].tolist() == [0, 1, 1, 1, 1, 1, 0, 0, 0, 1]


def test_each_periods_own_proof_closes_a_day_that_the_lagrangian_test_does_not():
    network = opf.load_network(case118())
    model = opf.Model([network.scale_load(x) for x in (0.9, 1)])
    model.limit_ramp(5, 10)
    result = model.solve(threads=1)
    assert result.status == "optimal"
    assert result.relaxation.rounds[-1].step.startswith("state by state, order 1")


def test_the_cost_in_a_product_counts_the_starts():
    model = opf.Model([town(50, pmin_mw=10), town(120, pmin_mw=10)])
    model.allow_commitment(2, startup_cost=100)
    model.require(model.cost * model.period[1].bus[1].vm ** 2 <= 1e4)
    result = model.solve(threads=1)
    assert result.status == "optimal"
    assert result.cost == pytest.approx(50 * 10 + 100 * 10 + 20 * 50 + 100, rel=1e-4)


def test_every_period_is_checked_for_what_a_control_needs():
    later = town(50)
    gen = later.gen.copy()
    gen[1, Gen.QMAX] = np.inf
    model = opf.Model([town(50), replace(later, gen=gen)])
    with pytest.raises(InputError, match=r"period 1: .* may be off only if"):
        model.allow_commitment(2)


def test_a_later_periods_piecewise_cost_cannot_be_held_up():
    later = town(50)
    gencost = np.array([[1, 0, 0, 3, 0, 0, 50, 500, 100, 1500]] * 2, float)
    model = opf.Model([town(50), replace(later, gencost=gencost)])
    with pytest.raises(InputError, match="piecewise linear"):
        model.require(model.cost >= 2000)


def test_only_the_stores_of_a_net_that_are_not_followed_are_called_ignored():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    source = pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=200, min_q_mvar=-99, max_q_mvar=99)
    pp.create_poly_cost(net, source, "ext_grid", 10)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.1, 0.4, 0, 1)
    pp.create_load(net, 1, 50)
    limits = {"min_p_mw": -30, "max_p_mw": 30, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_storage(net, 1, 0, max_e_mwh=1, soc_percent=0, controllable=True, **limits)
    pp.create_storage(net, 1, 2, max_e_mwh=1)
    result = opf.Model([net, net]).solve(threads=1)
    assert result.message.endswith("the energy of storage 1")
    (warning,) = (x for x in result.warnings if "energy" in x)
    assert warning.startswith("storage 1: its energy is not followed")
