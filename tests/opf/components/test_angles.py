import numpy as np
import pytest

from polyopf import opf
from polyopf.opf.components.stated import Stated
from polyopf.opf.grid import Dispatch, Grid
from tests.opf.oracles import TINY, tiny

DEGREES = np.arange(-177.5, 180, 5)


def limited(low, high):
    return Grid.of(tiny("base").set_branch_limits(1, 2, angmin_deg=low, angmax_deg=high))


def voltages(degrees, magnitude=1.0):
    return np.array(
        [magnitude * np.exp(1j * np.radians(degrees + 40)), np.exp(1j * np.radians(40))]
    )


def allowed(grid, magnitude):
    stated = Stated.of(grid)
    constraints = stated.problem.constraints
    angles = constraints[np.array([each.quantity.startswith("angle") for each in constraints.ids])]
    points = [stated.state.point(Dispatch(voltages(d, magnitude), np.zeros(2))) for d in DEGREES]
    slacks = [angles.slacks(angles.polynomials(point)).min() for point in points]
    return np.array(slacks) > -1e-12


@pytest.mark.parametrize(
    ("low", "high"),
    [(-30, 30), (100, 170), (-90, 90), (-30, 150), (0, 360), (-360, -20), (12.5, 12.5)],
)
def test_a_range_of_up_to_half_a_turn_is_exact(low, high):
    inside = (low <= DEGREES) & (high >= DEGREES)
    np.testing.assert_array_equal(allowed(limited(low, high), 0.6), inside)


@pytest.mark.parametrize(("low", "high"), [(-120, 120), (-360, 30), (-10, 175)])
def test_a_wider_range_is_exact_too(low, high):
    inside = (low <= DEGREES) & (high >= DEGREES)
    np.testing.assert_array_equal(allowed(limited(low, high), 0.6), inside)


@pytest.mark.parametrize(("low", "high"), [(150, 210), (-210, -150), (190, 250), (20, 300)])
def test_a_range_may_pass_half_a_turn(low, high):
    inside = (DEGREES - low) % 360 <= high - low
    np.testing.assert_array_equal(allowed(limited(low, high), 1.0), inside)


@pytest.mark.parametrize(
    ("low", "high", "cost"),
    [(150, 210, 1000), (-210, -150, 1000), (181, 360, 1000), (100, 300, 1000), (150, 181, None)],
)
def test_a_transformer_that_shifts_by_half_a_turn(low, high, cost, tmp_path):
    """100 MW at 10 $/MWh pass without loss at about 185 degrees."""
    network = opf.load_network(TINY.parent / "half_turn.m")
    network = network.set_branch_limits(1, 2, angmin_deg=low, angmax_deg=high)
    result = opf.solve(network)
    result.save_certificate(tmp_path / "proof")
    found = opf.verify(network, tmp_path / "proof")
    assert (found.faults, found.status) == ([], "optimal" if cost else "infeasible")
    assert found.value == pytest.approx(cost)
