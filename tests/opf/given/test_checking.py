"""`opf.check`, against PYPOWER's solutions and against figures worked by hand."""

import json
from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pypower.api import case30, ppoption, runopf

from polyopf import InputError, opf
from polyopf.opf.given.reading import Source
from polyopf.opf.given.violations import violations
from polyopf.opf.grid import Grid
from polyopf.opf.grid import check as judge
from polyopf.opf.network.columns import Branch, Bus, Gen
from tests.opf.oracles import changed, pypower_case, tiny


@cache
def _pypowers():
    return runopf(case30(), ppoption(VERBOSE=0, OUT_ALL=0))


@pytest.fixture
def solution():
    """PYPOWER's solution of case30, at its default tolerances."""
    return deepcopy(_pypowers())


@cache
def _ours():
    return opf.solve(pypower_case("case9"))


def sending(mw):
    """The two buses of `flow_limit` at 1 per unit, with this much on the lossless line."""
    angle = np.arcsin(mw / 1000)
    q = 1000 * (1 - np.cos(angle))
    return {
        "bus": [{"id": 1, "vm": 1, "va_deg": 0}, {"id": 2, "vm": 1, "va_deg": -np.degrees(angle)}],
        "gen": [{"bus": 1, "pg_mw": mw, "qg_mvar": q}, {"bus": 2, "pg_mw": 100 - mw, "qg_mvar": q}],
    }


def test_pypowers_solution_passes(solution):
    for found in (opf.check(solution), opf.check(case30(), solution)):
        assert found
        assert (found.feasible, found.violations, found.warnings) == (True, [], [])
        assert found.cost == pytest.approx(solution["f"])


def test_a_moved_voltage_fails_and_its_bus_is_named(solution):
    solution["bus"][6, Bus.VM] += 0.01
    found = opf.check(case30(), solution)
    assert not found
    assert (found.violations[0]["constraint"], found.violations[0]["unit"]) == (
        "bus 7 Q balance",
        "MVAr",
    )
    assert found.violations[0]["by"] == pytest.approx(100 * found.max_violation)
    assert opf.check(case30(), solution, tolerance=1.01 * found.max_violation).violations == []


def test_violations_are_in_the_users_units_worst_first():
    assert opf.check(tiny("flow_limit"), sending(50)).cost == pytest.approx(2000)
    network = tiny("flow_limit").set_branch_limits(1, 2, angmax_deg=3)
    found = opf.check(network, sending(110))
    flow = np.hypot(110, sending(110)["gen"][0]["qg_mvar"])
    listed = [(each["constraint"], each["by"], each["unit"]) for each in found.violations]
    assert sorted(listed[:2]) == [
        (f"branch 1 (1-2) RATE_A at the {end} end", pytest.approx(flow - 60), "MVA")
        for end in ("from", "to")
    ]
    assert listed[2:] == [
        ("gen 2 PMIN", pytest.approx(10), "MW"),
        ("branch 1 (1-2) ANGMAX", pytest.approx(np.degrees(np.arcsin(0.11)) - 3), "deg"),
    ]


def test_every_form_of_our_result_passes(tmp_path):
    result = _ours()
    (tmp_path / "r.json").write_text(json.dumps(result.to_dict()), "utf-16")
    result.save(tmp_path / "r.m")
    result.save(tmp_path / "r.mat")
    for dispatch in (result, result.to_dict(), *tmp_path.iterdir()):
        found = opf.check(result.network, dispatch)
        assert (found.feasible, found.cost) == (True, pytest.approx(result.cost))


def test_the_order_of_buses_and_a_common_angle_do_not_matter(solution):
    solution["bus"] = solution["bus"][::-1]
    solution["bus"][:, Bus.VA] += 170
    assert opf.check(case30(), solution).feasible


@pytest.mark.parametrize(
    "name",
    [
        *("angle_limit", "angle_wide", "capability_curve", "dc_line", "dispatchable_load"),
        *("isolated_bus", "out_of_service", "phase_shift", "two_islands", "two_references"),
    ],
)
def test_the_list_misses_nothing_that_the_judge_sees(name):
    """Each constraint is the worst at some point, once the loads are set to balance the buses."""
    rng = np.random.default_rng(0)
    network = tiny(name)
    result = opf.solve(network, dclines=True, order=1)
    assert opf.check(network, result, dclines=True).feasible
    for _ in range(30):
        given = result.to_dict()
        for table in ("bus", "gen", "dcline"):
            for row in given[table]:
                for key, size in ("vm", 0.05), ("va_deg", 3), ("pg_mw", 40), ("qg_mvar", 40):
                    if key in row and row["in_service"] and rng.random() < 0.4:
                        row[key] += size * rng.normal()
                if table == "dcline":
                    row["pt_mw"] += 20 * rng.normal()
        grid = Grid.of(network, dclines=True)
        point, dispatch = Source.of(given).read(network, grid)
        surplus = judge.surplus(grid, dispatch, *judge.flows(grid, dispatch.voltage))
        grid = replace(grid, buses=replace(grid.buses, load=grid.buses.load + surplus))
        sizes = [size for size, _ in violations(grid, point, dispatch, 0.0)]
        assert max(sizes, default=0) == pytest.approx(judge.violation(grid, dispatch)[0], abs=1e-12)


def test_a_generator_that_is_out_of_service_gives_nothing():
    network = tiny("flow_limit")
    found = opf.check(network.take_out_generator(2), sending(50))
    named = {each["constraint"]: each["by"] for each in found.violations}
    assert named["gen 2 P while out of service"] == named["bus 2 P balance"] == pytest.approx(50)
    switched_off = changed(network, "gen", 1, {Gen.PG: 100, Gen.GEN_STATUS: 0})
    assert opf.check(changed(network, "gen", 1, {Gen.PG: 100})).feasible
    assert opf.check(network, switched_off).violations[0]["constraint"] == "bus 2 P balance"


def test_a_case_without_costs_is_checked_too():
    network = replace(tiny("flow_limit"), gencost=None)
    assert opf.check(network, sending(50)).cost is None
    assert opf.check(network, sending(50), objective="loss").cost == pytest.approx(100)


def test_other_loads_and_taps_in_the_dispatch_are_named(solution):
    network = changed(opf.load_network(case30()).set_load(8, 31), "branch", 3, {Branch.TAP: 1.1})
    load, tap = opf.check(network, solution).warnings
    assert load.startswith("bus 8: PD is 30 in the dispatch and 31 in the case")
    assert tap.startswith("branch row 4: TAP is 0 in the dispatch and 1.1 in the case")


def test_rounding_is_blamed_only_for_what_it_can_explain(solution):
    solution["bus"][:, Bus.VM] = solution["bus"][:, Bus.VM].round(5)
    solution["bus"][:, Bus.VA] = solution["bus"][:, Bus.VA].round(4)
    found = opf.check(solution)
    assert not found.feasible
    assert "only 5 decimals" in found.warnings[0]
    solution["bus"][6, Bus.VM] += 0.001
    assert opf.check(solution).warnings == []


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda d: d["bus"].pop(4), "bus 5 of case9 is missing"),
        (lambda d: d["bus"].append(d["bus"][0] | {"id": 77}), "bus 77 is not in case9"),
        (lambda d: d["bus"].append(d["bus"][2]), "bus 3 comes twice"),
        (lambda d: d["gen"].pop(), "gen row 3 of case9, at bus 3, is missing"),
        (lambda d: d["gen"].pop(0), "gen row 1 is at bus 2, and in case9 at bus 1"),
        (lambda d: d["gen"].append(d["gen"][0]), "gen row 4 at bus 1 is not in case9"),
        (lambda d: d["branch"][1].update(to=9), "branch row 2 is at buses 4-9, .* at buses 4-5"),
        (lambda d: d.pop("gen"), "no list 'gen'"),
        (lambda d: d["bus"][1].pop("va_deg"), "bus row 2 has no 'va_deg'"),
        (lambda d: d["bus"][1].update(vm="1.0"), "bus row 2: vm is '1.0'"),
        (lambda d: d["bus"][1].update(vm=10**400), "bus row 2: vm is 1"),
        (lambda d: d["bus"][1].update(vm=None), "bus 2 is in service .* no value for vm"),
        (lambda d: d["bus"][1].update(vm=-1), "bus 2: the voltage magnitude is negative"),
        (lambda d: d["bus"][1].update(vm=1e200), "too large"),
        (lambda d: d["gen"][1].update(pg_mw=np.nan), "gen row 2 .* no value for pg_mw"),
        (lambda d: [row.update(vm=None) for row in d["bus"]], "holds no dispatch"),
        (lambda d: d.update(schema="polyopf.inspection/1"), "its schema is"),
    ],
)
def test_a_dispatch_that_does_not_fit_is_refused_at_the_first_mismatch(damage, cause):
    dispatch = _ours().to_dict()
    damage(dispatch)
    with pytest.raises(InputError, match=cause):
        opf.check(_ours().network, dispatch)


def test_other_bad_input_is_refused(solution):
    for arguments, keywords, cause in (
        ((pypower_case("case9"), solution), {}, "bus 10 is not in case9"),
        ((case30(), 3), {}, "a dispatch is a result"),
        ((case30(),), {"tolerance": np.nan}, "tolerance must be"),
    ):
        with pytest.raises(InputError, match=cause):
            opf.check(*arguments, **keywords)
