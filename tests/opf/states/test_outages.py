import numpy as np
import pytest
from pypower.api import case9, case14, ppoption, runpf

from polyopf import opf
from polyopf.errors import InputError
from polyopf.opf.grid import Grid, check
from polyopf.opf.network.columns import Branch, Bus, Gen
from polyopf.opf.states import screening
from polyopf.opf.states.powerflow import PowerFlow, _Equations
from polyopf.opf.states.records import Outage
from polyopf.opf.states.stacking import carried_over

RING = [2, 3, 5, 6, 8, 9]


def secured(emergency=0.72, redispatch_mw=5, **keywords):
    model = opf.Model(case9(), **keywords)
    assert model.add_outages(redispatch_mw=redispatch_mw, emergency=emergency) == [1, 4, 7]
    return model


@pytest.fixture(scope="module")
def result():
    return secured(0.72).solve(threads=1)


def test_each_state_passes_an_independent_power_flow(result):
    assert result.status == "optimal"
    intact, *after = result.states
    assert [state["outage"]["row"] for state in after] == RING
    for state in after:
        case = case9()
        case["gen"] = case["gen"].astype(float)
        case["branch"][state["outage"]["row"] - 1, Branch.BR_STATUS] = 0
        case["gen"][:, Gen.PG] = [row["pg_mw"] for row in state["gen"]]
        case["gen"][:, Gen.VG] = [row["vm"] for row in state["bus"][:3]]
        solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
        assert converged
        assert solved["bus"][:, Bus.VM] == pytest.approx([x["vm"] for x in state["bus"]], abs=1e-5)
        assert np.abs(solved["bus"][:, Bus.VM] - 1).max() <= 0.1 + 1e-5
        flows = solved["branch"][:, Branch.PF : Branch.QT + 1].reshape(-1, 2, 2)
        assert (np.hypot(*flows.T) <= 0.72 * case["branch"][:, Branch.RATE_A] + 1e-3).all()
        moves = solved["gen"][1:, Gen.PG] - [row["pg_mw"] for row in intact["gen"][1:]]
        assert np.abs(moves).max() <= 5 + 1e-4


def test_the_outages_that_bind_give_the_optimum_of_all(result):
    model = opf.Model(case9())
    for row in RING:  # a state that a row names is always solved with the others
        after = model.add_outage(branch=row, redispatch_mw=5, emergency=0.72)
        model.require(after.bus[1].vm <= 2)
    assert model.solve(threads=1).cost == pytest.approx(result.cost, rel=1e-6)
    security = result.security
    assert security["cost_without"] == pytest.approx(5296.6862)
    assert result.cost > security["cost_without"] + 1
    few = opf.Model(case9())
    for number in security["binding"]:
        few.add_outage(
            branch=result.states[number]["outage"]["row"], redispatch_mw=5, emergency=0.72
        )
    assert len(security["binding"]) < len(RING)
    assert few.solve(threads=1).cost == pytest.approx(result.cost, rel=1e-6)


def test_a_certificate_is_for_all_outages_and_their_numbers(result, tmp_path):
    result.save_certificate(path := tmp_path / "proof")
    found = secured(0.72).verify(path)
    assert (found.status, found.faults) == ("optimal", [])
    assert not secured(0.72, redispatch_mw=6).verify(path)
    with pytest.raises(InputError, match="does not fit"):
        opf.Model(case9()).verify(path)


def test_after_a_generators_outage_the_reference_makes_up_for_it():
    model = opf.Model(case9())
    after = model.add_outage(gen=2)
    model.require(after.gen[1].p <= 200, "reserve")
    model.minimize(model.cost + model.loss)
    result = model.solve(threads=1)
    assert result.value(after.gen[3].p - model.gen[3].p) == pytest.approx(0, abs=1e-4)
    assert result.value(after.gen[1].p) == pytest.approx(200, abs=1e-3)
    assert result.price("reserve") < 0
    loss = sum(row["pf_mw"] + row["pt_mw"] for row in result.branch)
    assert result.cost == pytest.approx(result.value(model.cost) + loss)
    with pytest.raises(InputError, match="gen row 2 is out of service"):
        after.gen[2]


def test_outages_go_with_periods_storage_and_controls(tmp_path):
    network = opf.load_network(case9())
    model = opf.Model([network.scale_load(0.5), network])
    model.add_storage(5, 20, 10, 0.9, 0)
    model.control_shunt(9, 0, 20)
    model.allow_commitment(3, startup_cost=0)
    after = model.add_outage(branch=8, emergency=0.72)
    result = model.solve(gap=0.01, threads=1)
    assert result.status == "optimal"
    for period, state in zip(model.period, after.period, strict=True):
        assert result.value(state.gen[3].on - period.gen[3].on) == 0
        assert result.value(state.gen[2].p - period.gen[2].p) == pytest.approx(0, abs=1e-4)
    result.save_certificate(tmp_path / "proof")
    assert model.verify(tmp_path / "proof")


def test_without_a_secure_dispatch_the_outage_and_the_limit_are_named():
    model = opf.Model(case9())
    model.add_outage(branch=2, emergency=0.5)
    result = model.solve(threads=1)
    assert (result.status, list(result.states)) == ("infeasible", [])
    assert result.message.startswith("not secure against the outage of branch 2 (4-5); proven")
    assert "rating (after the outage of branch 2 (4-5))" in result.diagnosis[0]["constraint"]


@pytest.mark.parametrize("how", ["fork", "spawn"])
def test_workers_find_the_same_states(how, monkeypatch):
    monkeypatch.setattr(screening, "_BATCH", 3)
    alone = secured(emergency=1).solve(threads=1)
    monkeypatch.setenv("POLYOPF_WORKERS", how)
    monkeypatch.setattr(screening, "_PARALLEL_SECONDS", 0)
    shared = secured(emergency=1).solve(threads=2)
    assert shared.status == "optimal"
    for state, own in zip(shared.states, alone.states, strict=True):
        assert [x["vm"] for x in state["bus"]] == pytest.approx([x["vm"] for x in own["bus"]])


def test_a_point_that_was_not_checked_in_time_is_not_reported():
    result = secured().solve(time_limit=1e-6)
    assert result.cost is None
    assert "time limit" in result.message


@pytest.mark.parametrize(("table", "row"), [("branch", 3), ("branch", 10), ("gen", 2)])
def test_the_intact_networks_factorization_solves_an_outage(table, row):
    network = opf.load_network(case14())
    grid = Grid.of(network)
    flow = PowerFlow(grid, opf.solve(network)._outcome.dispatch)
    lost = [(np.arange(len(x)) == row - 1) for x in (grid.branches, grid.units)]
    end = flow.without(lost[0] & (table == "branch"), lost[1] & (table == "gen"))
    after = Grid.of(Outage(table, row - 1, "", 0, 1)(network))
    assert check.violation(after, carried_over(flow.dispatch, grid, after))[0] > 0.01
    assert check.violation(after, carried_over(end, grid, after))[0] < 1e-7


@pytest.mark.parametrize("current_limits", [False, True])
def test_the_power_flows_derivatives_are_those_of_its_rows(current_limits):
    given = opf.load_network(case14())._set("branch", 7, {Branch.SHIFT: 5})
    grid = Grid.of(opf.Network(**vars(given) | {"current_limits": current_limits}))
    start = grid.start
    equations = _Equations(grid, start)
    x = np.concatenate([np.angle(start.voltage), np.abs(start.voltage), start.outputs])
    step = 1e-6 * np.random.default_rng(0).normal(size=len(x))
    values = equations.values(start)
    jacobian = equations.jacobian(start)
    ahead, behind = (equations.values(equations.dispatch(x + s)) for s in (step, -step))
    assert jacobian @ step == pytest.approx((ahead - behind) / 2, abs=1e-10)
    surplus = check.surplus(grid, start, *check.flows(grid, start.voltage))
    assert values[:14] == pytest.approx(surplus.real)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda m: m.add_outage(branch=4), r"branch 4 \(3-6\) splits the network.* bus 3$"),
        (lambda m: m.add_outage(branch=1), r"cuts off bus 1$"),
        (lambda m: m.add_outages(3), "give a list of branch rows"),
        (lambda m: m.add_outages("all"), "or none for all"),
        (lambda m: m.add_outage(), "one branch or of one gen"),
        (lambda m: m.add_outage(branch=10), "no branch row 10"),
        (lambda m: m.add_outage(branch=2, redispatch_mw=-1), "redispatch_mw must be"),
        (lambda m: m.add_outage(branch=2, emergency=0), "emergency must be"),
        (lambda m: [m.add_outage(gen=2), m.add_outage(gen=2)], "added already"),
        (lambda m: m.inject(m.add_outage(gen=2).bus[5], 1), "inject into the intact"),
        (lambda m: [m.add_outages(), m.allow_switching(2), m.solve()], "allow_switching"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call(opf.Model(case9()))


def test_the_losses_of_the_intact_network_have_a_certificate(tmp_path):
    model = opf.Model(case9())
    model.add_outage(branch=5, redispatch_mw=50)
    model.minimize(model.loss)
    result = model.solve(threads=1)
    result.save_certificate(tmp_path / "proof")
    found = model.verify(tmp_path / "proof")
    assert (found.faults, found.status) == ([], "optimal")


def test_a_nets_store_gives_no_energy_that_it_lacks_after_an_outage():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    source = pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=200, min_q_mvar=-99, max_q_mvar=99)
    pp.create_poly_cost(net, source, "ext_grid", 10)
    for _ in range(2):  # each carries about 40 MW, and the load is 50
        pp.create_line_from_parameters(net, 0, 1, 1, 0.1, 0.4, 0, 0.2, max_loading_percent=100)
    pp.create_load(net, 1, 50)
    limits = {"min_p_mw": -30, "max_p_mw": 30, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_storage(net, 1, 0, max_e_mwh=1, soc_percent=0, controllable=True, **limits)
    model = opf.Model([net, net])
    model.add_outage(branch=1, redispatch_mw=20)
    assert model.solve(threads=1).status == "infeasible"
