import numpy as np
import pytest

from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.opf.network.columns import Branch, Bus
from tests.opf.oracles import changed, solved, tiny

# By hand: a lossless line of x = 0.1 between two buses at 1 per unit carries 100 MW.
ANGLE = np.arcsin(0.1)
Q = 10 * (1 - np.cos(ANGLE))
VOLTAGE, OUTPUT = np.exp([0, -1j * ANGLE]), np.array([1 + 1j * Q, 1j * Q])
BASE = tiny("base")


def test_a_true_solution_passes():
    dispatch = Dispatch(VOLTAGE, OUTPUT)
    assert check.violation(Grid.of(BASE), dispatch)[0] < 1e-14
    assert check.cost(Grid.of(BASE), dispatch) == pytest.approx(1000)


@pytest.mark.parametrize(
    ("network", "amount", "label"),
    [
        (BASE.set_load(2, pd_mw=103), 0.03, "bus 2 P"),
        (BASE.set_load(1, qd_mvar=-2), 0.02, "bus 1 Q"),
        (changed(BASE, "bus", 0, {Bus.GS: 4}), 0.04, "bus 1 P"),
        (BASE.set_voltage_limits(2, vmin_pu=0.9, vmax_pu=0.95), 0.05, "bus 2 voltage"),
        (BASE.set_voltage_limits(1, vmin_pu=1.01, vmax_pu=1.1), 0.01, "bus 1 voltage"),
        (BASE.set_generator_limits(1, pmax_mw=90), 0.1, "gen 1 P"),
        (BASE.set_generator_limits(2, qmin_mvar=10), 0.1 - Q, "gen 2 Q"),
        (BASE.set_branch_limits(1, 2, angmax_deg=0), ANGLE, "branch 1 (1-2) angle"),
        (BASE.set_branch_limits(1, 2, angmin_deg=90), np.pi / 2 - ANGLE, "branch 1 (1-2) angle"),
        (changed(BASE, "bus", 0, {Bus.VA: 30}), np.pi / 6, "bus 1 reference angle"),
        (changed(BASE, "bus", 1, {Bus.BUS_TYPE: 3}), ANGLE, "bus 2 reference angle"),
    ],
)
def test_each_violation_is_measured_and_named(network, amount, label):
    found = check.violation(Grid.of(network), Dispatch(VOLTAGE, OUTPUT))
    assert found == (pytest.approx(amount), label)


@pytest.mark.parametrize(("voltage", "end"), [([1.1, 1], "from"), ([1, 1.1], "to")])
def test_a_rating_holds_at_both_ends(voltage, end):
    network = BASE.set_load(2, 0).set_voltage_limits(vmax_pu=1.1)
    voltage = np.array(voltage, complex)
    dispatch = Dispatch(voltage, 10j * voltage * (voltage - voltage[::-1]))
    found = check.violation(Grid.of(network.set_branch_limits(1, 2, rate_mva=105)), dispatch)
    assert found == (pytest.approx(0.05), f"branch 1 (1-2) flow at {end} end")


def test_couplings_are_checked():
    curve = Dispatch(np.ones(2, complex), np.array([1 + 0.7j, 0, 0]))
    found = check.violation(Grid.of(tiny("capability_curve")), curve)
    assert found == (pytest.approx(0.2 / np.hypot(1, 0.5)), "gen 1 upper capability curve")
    lossless = Dispatch(np.ones(2, complex), np.array([0.5, 0.5, -0.5, 0.5], complex))
    found = check.violation(Grid.of(tiny("dc_line"), dclines=True), lossless)
    assert found == (pytest.approx(0.01), "dcline 1 losses")


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_what_is_not_a_number_is_infinitely_wrong(bad):
    grid = Grid.of(BASE)
    assert check.violation(grid, Dispatch(np.array([1, bad], complex), OUTPUT))[0] == np.inf
    assert check.violation(grid, Dispatch(VOLTAGE, np.array([bad, 0], complex)))[0] == np.inf


def test_a_zero_impedance_carries_the_surplus_and_allows_no_drop():
    network = changed(BASE, "branch", 0, {Branch.BR_X: 0})
    grid, level = Grid.of(network), Dispatch(np.ones(2, complex), np.array([1, 0], complex))
    np.testing.assert_allclose(check.distributed_flows(grid, level), [[1], [-1]])
    assert check.violation(grid, level)[0] < 1e-14
    assert check.violation(grid, Dispatch(VOLTAGE, level.output))[1].endswith("voltage drop")
    assert check.violation(grid, Dispatch(level.voltage, level.output / 2)) == (0.5, "bus 1 P")
    rated = Grid.of(network.set_branch_limits(1, 2, rate_mva=80))
    assert check.violation(rated, level)[0] == pytest.approx(0.2)


@pytest.mark.parametrize("name", ["case30", "case118"])
def test_pypowers_optimum_passes_at_its_cost(name):
    network, dispatch, result = solved(name)
    assert check.violation(Grid.of(network), dispatch)[0] < 1e-6
    assert check.cost(Grid.of(network), dispatch) == pytest.approx(result["f"])
