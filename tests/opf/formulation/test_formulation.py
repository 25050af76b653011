from dataclasses import replace

import numpy as np
import pytest

from polyopf.model import Relation
from polyopf.model import monomials as mono
from polyopf.opf.formulation import formulate
from polyopf.opf.grid import Grid, check
from polyopf.opf.network.columns import Bus
from tests.opf.oracles import (
    EXPECTED,
    as_point,
    as_reals,
    changed,
    local_optimum,
    random_voltage,
    solved,
    tiny,
    twisted_case,
)

SOLVABLE = [
    name for name, answer in EXPECTED.items() if set(answer) - {"cost_with_dclines"} == {"cost"}
]
CASES = ["case9", "case14", "case24_ieee_rts", "case30", "case118"]


def assert_optimum(grid, cost):
    formulation = formulate(grid)
    point = local_optimum(formulation)
    dispatch = formulation.dispatch(point)
    assert check.violation(grid, dispatch)[0] < 1e-6
    assert check.cost(grid, dispatch) == pytest.approx(cost, rel=1e-6)
    assert formulation.problem.value(point) == pytest.approx(cost, rel=1e-6)


# In `angle_wide`, fixed magnitudes make rows dependent, and SLSQP stops at its start.
@pytest.mark.parametrize("name", [name for name in SOLVABLE if name != "angle_wide"])
def test_tiny_cases_have_their_optimum(name):
    assert_optimum(Grid.of(tiny(name)), EXPECTED[name]["cost"])


def test_dc_lines_are_modelled_on_request():
    assert_optimum(Grid.of(tiny("dc_line"), dclines=True), EXPECTED["dc_line"]["cost_with_dclines"])


@pytest.mark.parametrize(
    ("network", "cost"),
    [
        (tiny("base").take_out_branch(1, 2), 3000),
        (tiny("base").set_cost(1, cost=(-0.01, 10, 5)), 905),
        (tiny("piecewise").set_generator_limits(1, pmin_mw=0, pmax_mw=0), 3000),
        (tiny("base").set_cost(1, cost=[(0, 700), (50, 700), (200, 700)]), 700),
        (tiny("base").add_generator(2, pmin_mw=10, pmax_mw=10, cost=(0.1, 1, 1, 1)), 900 + 211),
        (tiny("base").add_generator(2, pmin_mw=9, pmax_mw=9, cost=[(0, 0), (5, 5), (6, 7)]), 923),
        (tiny("base").add_generator(1, pmax_mw=40, cost=(10, 3)), 1003),
        (tiny("base").add_bus(3), 1000),
    ],
)
def test_optima_worked_out_by_hand(network, cost):
    assert_optimum(Grid.of(network), cost)


def test_a_stranded_load_leaves_a_constraint_that_nothing_meets():
    problem = formulate(Grid.of(tiny("base").add_bus(3, pd_mw=5))).problem
    stranded = problem.constraints[np.array([problem.constraints.labels.index("bus 3 P balance")])]
    assert stranded.polynomials.degrees == [0]
    assert stranded.slacks(stranded.polynomials(np.ones(3))) == [-0.05]


def test_a_network_of_bare_buses_is_formulated():
    network = replace(tiny("base").set_load(2, 0), gen=[], branch=[], gencost=None)
    formulation = formulate(Grid.of(network))
    assert formulation.problem.violation(formulation.start) == 0
    assert formulation.dispatch(formulation.start).output.shape == (0,)


@pytest.mark.parametrize("name", CASES)
def test_pypowers_optimum_is_feasible_at_its_cost(name):
    network, dispatch, result = solved(name)
    formulation = formulate(Grid.of(network))
    problem, point = formulation.problem, formulation.point(dispatch)
    constraints = problem.constraints
    assert constraints.slacks(constraints.polynomials(point)).min() > -1e-6
    assert problem.value(point) == pytest.approx(result["f"], rel=1e-6)

    point[: len(network.bus)] *= np.exp(2j)
    back = formulation.dispatch(point)
    np.testing.assert_allclose(back.voltage, dispatch.voltage, atol=1e-12)
    assert check.violation(formulation.grid, back)[0] < 1e-6
    assert check.cost(formulation.grid, back) == pytest.approx(result["f"], rel=1e-6)


@pytest.mark.parametrize("name", ["case9", "case24_ieee_rts", "case30"])
def test_prices_are_pypowers(name):
    """The multipliers are those that make the Lagrangian stationary at PYPOWER's optimum."""
    network, dispatch, result = solved(name)
    formulation = formulate(Grid.of(network))
    problem, point = formulation.problem, formulation.point(dispatch)
    reals, constraints = as_reals(problem, point), problem.constraints
    values = constraints.polynomials(point).real
    # The polynomials are quadratic, so central differences are exact.
    jacobian = np.array(
        [
            problem.polynomials(as_point(problem, reals + step)).real
            - problem.polynomials(as_point(problem, reals - step)).real
            for step in np.eye(len(reals)) / 2
        ]
    )
    known = np.concatenate([[1], 2 * problem.squares(point).real])
    active = np.flatnonzero((constraints.slacks(values) < 1e-6) & ~constraints.redundant)
    in_norm = constraints.relation[constraints.owner] == Relation.NORM
    directions = np.where(in_norm, values, 1)[:, None] * (constraints.owner[:, None] == active)
    gradient = jacobian[:, : len(known)] @ known
    multipliers = np.linalg.lstsq(jacobian[:, len(known) :] @ directions, -gradient, rcond=1e-10)[0]
    prices = formulation.prices(
        formulation.multipliers(point, np.concatenate([known, directions @ multipliers]))
    )
    expected = result["bus"][:, Bus.LAM_P] + 1j * result["bus"][:, Bus.LAM_Q]
    np.testing.assert_allclose(prices, expected, atol=1e-3)


@pytest.mark.parametrize("name", ["two_references", "angle_wide", "flow_limit", "cubic_cost"])
def test_nothing_depends_on_a_common_phase(name):
    problem = formulate(Grid.of(tiny(name))).problem
    assert not mono.charges(problem.polynomials.monomials).any()


def test_each_island_is_turned_to_its_own_reference():
    network = tiny("two_islands")
    references = np.flatnonzero(network.bus[:, Bus.BUS_TYPE] == 3)
    formulation = formulate(Grid.of(changed(network, "bus", references, {Bus.VA: [30, -50]})))
    voltage = formulation.dispatch(random_voltage(4)).voltage
    assert np.angle(voltage[references], deg=True) == pytest.approx([30, -50])


def test_limits_that_the_voltage_limits_imply_are_left_out():
    network = tiny("base").set_generator_limits(1, qmax_mvar=1e9)
    problem = formulate(Grid.of(network.set_branch_limits(1, 2, rate_mva=9900))).problem
    assert "gen 1 P min" in problem.constraints.labels
    assert not any(
        "flow" in label or label == "gen 1 Q max" for label in problem.constraints.labels
    )


def test_groups_and_penalty_terms():
    grid, voltage = Grid.of(twisted_case()), random_voltage(30)
    formulation = formulate(grid)
    at_from, at_to = check.flows(grid, voltage)
    p, q = formulation.line_losses(np.array([7, 2]))
    np.testing.assert_allclose(p(voltage) + 1j * q(voltage), 100 * (at_from + at_to)[[7, 2]])
    generated = formulation.dispatch(voltage).output
    assert formulation.reactive_generation(voltage) == pytest.approx([100 * generated.imag.sum()])
    groups = formulation.groups
    assert groups.labels[11] == "12"
    p, q = groups.polynomials(voltage)[groups.owner == 0]
    assert p + 1j * q == pytest.approx(generated[0])


def test_the_start_is_the_files_state():
    network = changed(
        tiny("base").set_voltage_limits(vmax_pu=1.1), "bus", 1, {Bus.VM: 1.05, Bus.VA: -90}
    )
    formulation = formulate(Grid.of(network))
    np.testing.assert_allclose(formulation.start, [1, -1.05j], atol=1e-12)
    np.testing.assert_array_equal(formulation.problem.variables.nominal, [1, 1])
