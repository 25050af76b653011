"""The multipliers of limits: beside PYPOWER's, and beside what moving a limit does to the cost."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, runopf

from polyopf import opf
from polyopf.opf.binding import costliest_first
from polyopf.opf.network.columns import Branch, Bus, DcLine, Gen
from tests.opf.oracles import TABLES, changed, pypower_case, tiny

COLUMNS = {"bus": Bus, "gen": Gen, "branch": Branch, "dcline": DcLine}
ANY_GAP = 1e6  # the first local solution will do


def multipliers(table):
    return [column for column in COLUMNS[table] if column.name.startswith("MU_")]


@pytest.mark.parametrize("name", ["case30", "pglib_opf_case118_ieee", "pglib_opf_case14_ieee__sad"])
def test_multipliers_are_pypowers_in_results_tables_and_saved_cases(name, tmp_path):
    network = opf.load_network(name)
    case = {table: np.array(getattr(network, table)) for table in TABLES}
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 21)))[:, :21]  # or PYPOWER reads version 1
    tight = {f"PDIPM_{name}TOL": 1e-9 for name in ("FEAS", "COMP", "GRAD")}
    options = ppoption(VERBOSE=0, OUT_ALL=0, **tight)
    theirs = runopf({"version": "2", "baseMVA": network.base_mva, **case}, options)
    assert theirs["success"]
    result = opf.solve(network, gap=ANY_GAP)
    result.save(tmp_path / "solved.m")
    saved = opf.load_network(tmp_path / "solved.m")
    for table in ("bus", "gen", "branch"):
        columns = multipliers(table)
        ours = result.tables()[table][[column.name.lower() for column in columns]].to_numpy()
        np.testing.assert_allclose(ours, theirs[table][:, columns], rtol=1e-4, atol=1e-3)
        assert (getattr(saved, table)[:, columns] == ours).all()
    assert theirs["bus"][:, multipliers("bus")].max() > 1


def derivative(network, table, row, column, **options):
    """Of the cost by a limit, from two solves."""
    limit = getattr(network, table)[row, column]
    step = 1e-4 * max(abs(limit), 1)
    low, high = (
        opf.solve(changed(network, table, row, {column: limit + side}), **options).cost
        for side in (-step, step)
    )
    return (high - low) / (2 * step)


def congested():
    return pypower_case("case9").set_branch_limits(8, 2, rate_mva=100)


def joined():
    """Bus 8 has a twin behind a zero impedance, with a tighter voltage limit."""
    network = pypower_case("case9").add_bus(10, vmax_pu=1.05)
    return network.add_branch(8, 10, x_pu=0)


CASES = {
    "current": (lambda: replace(congested(), current_limits=True), "branch", 6, Branch.RATE_A),
    "low angle": (
        lambda: pypower_case("case9").set_branch_limits(8, 2, angmin_deg=-3, angmax_deg=30),
        *("branch", 6, Branch.ANGMIN),
    ),
    "angle of a wide range": (
        lambda: tiny("angle_limit").set_branch_limits(1, 2, angmin_deg=-200, angmax_deg=3),
        *("branch", 0, Branch.ANGMAX),
    ),
    "low voltage": (
        lambda: pypower_case("case9").set_voltage_limits(9, vmin_pu=1.075),
        *("bus", 8, Bus.VMIN),
    ),
    "joined buses": (joined, "bus", 9, Bus.VMAX),
    "dc line": (lambda: tiny("dc_line"), "dcline", 0, DcLine.PMAX),
}


@pytest.mark.parametrize("name", CASES)
def test_a_multiplier_is_what_easing_its_limit_saves(name):
    make, table, row, column = CASES[name]
    options = {"gap": ANY_GAP, "dclines": True, "merge": 0}
    result = opf.solve(make(), **options)
    own = getattr(result, table)[row]
    keys = ["mu_sf", "mu_st"] if column.name == "RATE_A" else [f"mu_{column.name.lower()}"]
    slope = derivative(make(), table, row, column, **options)
    saving = slope if column.name.endswith("MIN") else -slope
    assert saving > 1e-2
    assert sum(own[key] for key in keys) == pytest.approx(saving, rel=1e-2)
    prices = [
        each["price"] / (100 if each["limit"].startswith("current") else 1)
        for each in result.binding
        if (each["element"], each["row"]) == (table, row + 1)
    ]
    assert sum(prices) == pytest.approx(saving, rel=1e-2)


@pytest.mark.parametrize("name", ["capability_curve", "shared_bus", "out_of_service", "flow_limit"])
def test_a_generators_multipliers_make_up_the_difference_of_its_cost_and_its_bus_price(name):
    network = tiny(name)
    result = opf.solve(network)
    buses = {row["id"]: row for row in result.bus}
    for gen, cost in zip(result.gen, network.gencost, strict=True):
        marginal = np.polyval(np.polyder(cost[4:][: int(cost[3])]), gen["pg_mw"])
        bus = buses[gen["bus"]]
        by_p = gen["mu_pmax"] - gen["mu_pmin"]
        by_q = gen["mu_qmax"] - gen["mu_qmin"]
        expected = (bus["lam_p"] - marginal, bus["lam_q"]) if gen["in_service"] else (0, 0)
        assert (by_p, by_q) == pytest.approx(expected, abs=1e-4)


def test_a_nets_limit_is_priced_in_its_own_unit():
    pp = pytest.importorskip("pandapower")
    from tests.opf.files.pandapower.nets import add_flexible, feeder

    def solve(percent):
        net = feeder(max_i_ka=0.2, max_loading_percent=percent)
        pp.create_poly_cost(net, add_flexible(net, "sgen", 0, 100), "sgen", cp1_eur_per_mw=30)
        return opf.solve(net, gap=ANY_GAP)

    limit = costliest_first(solve(100).binding)[0]
    assert (limit.entry["label"], limit.name, limit.step) == (
        "line 0",
        "max_loading_percent",
        "1 %",
    )
    assert limit.saving == pytest.approx(solve(99.5).cost - solve(100.5).cost, rel=1e-3)


def test_without_a_local_solution_there_are_no_multipliers():
    result = opf.solve(tiny("infeasible"))
    assert {result.bus[0]["mu_vmax"], result.gen[0]["mu_pmin"], result.branch[0]["mu_sf"]} == {None}
