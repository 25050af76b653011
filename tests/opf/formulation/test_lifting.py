"""Every form of the local solve is the same problem, with the same multipliers."""

import numpy as np
import pytest

from polyopf.deadline import Deadline
from polyopf.opf import load_network
from polyopf.opf.formulation import formulate
from polyopf.opf.formulation.lifting import Lifted
from polyopf.opf.grid import Grid, check
from polyopf.opf.network.columns import Bus
from polyopf.opf.task import GridSolver
from tests.opf.formulation.test_cuts import network_around
from tests.opf.oracles import solved

each_form = pytest.mark.parametrize("form", ["polar", "flows", "rectangular"])


@pytest.mark.parametrize("flows", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_the_lifted_polynomials_have_the_same_values(seed, flows):
    formulation = formulate(Grid.of(network_around(seed, 2)[0]))
    problem, lifted = formulation.problem, Lifted.of(formulation, flows)
    point = np.random.default_rng(seed).normal(size=(len(problem.variables), 2)) @ [1, 1j]
    point = np.where(problem.variables.is_complex, point, point.real)
    values = lifted.problem.polynomials(lifted.point(point, near=True))
    same, definitions = np.split(values, [problem.polynomials.count])
    assert same == pytest.approx(problem.polynomials(point))
    assert definitions == pytest.approx(0 * definitions, abs=1e-9)


@each_form
@pytest.mark.parametrize("name", ["case30", "case24_ieee_rts"])
def test_each_form_finds_pypowers_cost_and_prices(name, form):
    network, _, expected = solved(name)
    formulation = formulate(Grid.of(network))
    end = GridSolver(formulation, form)(formulation.start, False, Deadline())
    dispatch = formulation.dispatch(end.point)
    assert check.violation(formulation.grid, dispatch)[0] < 1e-6
    assert check.cost(formulation.grid, dispatch) == pytest.approx(expected["f"], rel=1e-5)
    prices = formulation.prices(end.weights).real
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
