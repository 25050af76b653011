"""Every form of the local solve is the same problem, with the same multipliers."""

import numpy as np
import pytest

from polyopf.deadline import Deadline
from polyopf.opf import load_network
from polyopf.opf.formulation import formulate
from polyopf.opf.formulation.local import FORMS, GridSolver
from polyopf.opf.grid import Grid, check
from polyopf.opf.network.columns import Bus
from tests.opf.oracles import solved

each_form = pytest.mark.parametrize("form", FORMS)


@each_form
@pytest.mark.parametrize("name", ["case30", "case24_ieee_rts"])
def test_each_form_finds_pypowers_cost_and_prices(name, form):
    network, _, expected = solved(name)
    formulation = formulate(Grid.of(network))
    end = GridSolver(formulation, form)(formulation.start, False, Deadline())
    dispatch = formulation.dispatch(end.point)
    assert check.violation(formulation.grid, dispatch)[0] < 1e-6
    assert check.cost(formulation.grid, dispatch) == pytest.approx(expected["f"], rel=1e-5)
    prices = formulation.prices(formulation.multipliers(end.point, end.weights)).real
    assert prices == pytest.approx(expected["bus"][:, Bus.LAM_P], rel=2e-3)


@each_form
def test_the_lagrangian_is_stationary_where_angle_limits_bind(form):
    formulation = formulate(Grid.of(load_network("pglib_opf_case14_ieee__sad")))
    end = GridSolver(formulation, form)(formulation.start, False, Deadline())
    problem = formulation.problem
    labels = np.array(problem.constraints.labels)[problem.constraints.owner]
    weights = end.weights[1 + problem.squares.count :]
    assert any("angle" in label for label in labels[np.abs(weights) > 1])
    for move in np.random.default_rng(0).normal(size=(4, len(end.point), 2)) @ [1e-6, 1e-6j]:
        change = problem.polynomials(end.point + move) - problem.polynomials(end.point - move)
        assert abs(end.weights @ change.real) < 1e-5 * (np.abs(end.weights) @ np.abs(change))
