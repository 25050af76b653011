import numpy as np
import pytest

from polyopf.model import Kind
from polyopf.opf.formulation import formulate
from polyopf.opf.grid import Grid
from polyopf.opf.network.columns import DcLine
from tests.opf.oracles import changed, tiny


def with_units(*limits, cost=(10, 0)):
    network = tiny("base")
    for low, high in limits:
        network = network.add_generator(1, pmin_mw=low, pmax_mw=high, cost=cost)
    return network


@pytest.mark.parametrize(
    "limits",
    [
        [(10, 50), (-40, -5)],
        [(20, np.inf), (-np.inf, 30), (7, 7)],
        [(-np.inf, np.inf), (-np.inf, np.inf)],
        [(-1e12, 1e12)],
    ],
)
def test_a_pool_is_split_within_its_limits(limits):
    grid = Grid.of(with_units(*limits))
    formulation = formulate(grid)
    assert formulation.problem.variables.is_complex.all()
    at_bus = grid.units.bus == 0
    lower = grid.units.pmin[at_bus]
    upper = grid.units.pmax[at_bus]
    for angle in np.linspace(-0.5, 0.5, 21):
        voltage = np.exp(1j * np.array([angle, 0]))
        generated = formulation.injection(voltage)[0].real
        outputs = formulation.dispatch(voltage).output[at_bus].real
        assert outputs.sum() == pytest.approx(generated, abs=1e-12)
        if lower.sum() <= generated <= upper.sum():
            np.testing.assert_allclose(np.clip(outputs, lower, upper), outputs, atol=1e-12)


@pytest.mark.parametrize(
    ("network", "objective", "kinds"),
    [
        (with_units((0, 50), cost=(20, 0)), "cost", [Kind.LINEAR] * 2),
        (with_units((0, 50), (0, 50), cost=(20, 0)), "cost", [Kind.LINEAR] * 2),
        (with_units((0, 50), cost=(20, 0)), "loss", []),
        (with_units((50, 50), cost=(1, 1, 20, 0)), "cost", []),
        (tiny("base").set_cost(1, cost=(0.1, 10, 0)), "cost", []),
        (tiny("base").set_cost(1, cost=(-0.01, 10, 0)), "cost", [Kind.REAL]),
        (tiny("cubic_cost"), "cost", [Kind.REAL]),
        (tiny("piecewise"), "cost", [Kind.LINEAR]),
    ],
)
def test_variables_are_added_only_where_needed(network, objective, kinds):
    assert formulate(Grid.of(network, objective)).problem.variables.kind[2:].tolist() == kinds


@pytest.mark.parametrize(
    "network",
    [
        with_units((0, np.inf), cost=(20, 0)),
        with_units((-np.inf, np.inf), cost=[(0, 0), (50, 500), (100, 2000)]),
        changed(tiny("dc_line"), "dcline", 0, {DcLine.PMIN: -20}),
    ],
)
def test_infinite_limits_still_give_finite_bounds(network):
    variables = formulate(Grid.of(network, dclines=True)).problem.variables
    assert len(variables) > 2
    assert np.isfinite([variables.lower, variables.upper]).all()


def test_derived_bounds_hold_beside_huge_limits():
    grid = Grid.of(with_units((-1e22, 1e22), cost=(20, 0)))
    variables = formulate(grid).problem.variables
    huge = variables.names.index("gen 3 P")
    assert -1e3 < variables.lower[huge] <= -grid.units.pmax[0]
    assert 1 <= variables.upper[huge] < 1e3
