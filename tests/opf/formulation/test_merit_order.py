"""The merit order against a linear program, and against feasible costs."""

import numpy as np
import pytest
from scipy.optimize import linprog

from polyopf.opf import load_network
from polyopf.opf.formulation import formulate
from polyopf.opf.formulation.merit_order import merit_order
from polyopf.opf.grid import Grid
from polyopf.opf.network.columns import Branch
from polyopf.proofs.remainder import proven_bound
from tests.opf.oracles import changed, solved


def bound(grid):
    formulation = formulate(grid)
    return max(proven_bound(formulation.problem, each) for each in merit_order(formulation))


@pytest.mark.parametrize("name", ["case5_pjm", "case57_ieee", "case118_ieee__api"])
def test_linear_costs_give_the_copper_plate_dispatch(name):
    grid = Grid.of(load_network(f"pglib_opf_{name}"))
    units, (constant, slope, _) = grid.units, grid.costs.polynomial[: len(grid.units)].T
    limits, load = np.column_stack([units.pmin, units.pmax]), grid.buses.load.real.sum()
    plate = linprog(slope, A_eq=np.ones((1, len(units))), b_eq=[load], bounds=limits)
    assert bound(grid) == pytest.approx(plate.fun + constant.sum(), rel=1e-7)


@pytest.mark.parametrize(
    ("name", "optimum"),  # by MATPOWER's runopf
    [
        ("case9", 5296.69),
        ("case24_ieee_rts", 63352.21),
        ("case30pwl", 5835.07),
        ("case30Q", 623.01),
    ],
)
def test_other_costs_miss_the_optimum_by_little_more_than_the_losses(name, optimum):
    assert 0.89 * optimum < bound(Grid.of(load_network(name))) < optimum


def test_a_negative_resistance_leaves_the_cost_of_the_least_outputs():
    grid = Grid.of(changed(solved("case9")[0], "branch", 1, {Branch.BR_R: -0.01}))
    assert bound(grid) >= grid.costs(grid.units.lower).sum() * (1 - 1e-9)
