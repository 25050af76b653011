"""A chain of reductions keeps the optimum, and carries points and multipliers both ways."""

import numpy as np
import pytest

from polyopf.deadline import Deadline
from polyopf.model import Kind, ProblemBuilder
from polyopf.reductions.pooling import pool_variables
from polyopf.reductions.ranges import bound_variables, drop_implied
from polyopf.reductions.reduction import Chain
from polyopf.reductions.substitution import eliminate_variables, fix_variables
from polyopf.search.primal.ipopt import Ipopt


def stated(singled_out=False):
    """Minimize `x^2 + a + b + 3 spare`, with `x + a + b + fixed = 9` and `spare = x`."""
    builder = ProblemBuilder()
    x = builder.variables(["x"], lower=-10, upper=10)
    a, b = (builder.variables([name], Kind.LINEAR, 0, most) for name, most in (("a", 1), ("b", 2)))
    fixed = builder.variables(["fixed"], Kind.LINEAR, 4, 4)
    spare = builder.variables(["spare"], Kind.LINEAR)
    builder.minimize(x * x + a + b + spare * 3)
    builder.zero(x + a + b + fixed - 9, ["balance"])
    builder.zero(spare - x, ["copy"])
    builder.nonnegative(1000 - x * x, ["idle"])
    if singled_out:
        builder.nonnegative(b - a * 3, ["order"])
    return builder.build()


def reduced(problem):
    def eliminated(given):
        candidates = np.array([name == "spare" for name in given.variables.names])
        return eliminate_variables(given, candidates, given.constraints.find(["copy"]))

    def pooled(given):
        return pool_variables(given, np.ones(len(given.variables), bool))

    return Chain(problem).then(fix_variables, pooled, bound_variables, eliminated, drop_implied)


def test_points_and_multipliers_come_back():
    problem = stated()
    chain = reduced(problem)
    assert chain.problem.variables.names == ("x", "a and 1 more")
    assert chain.problem.constraints.find(["idle", "copy"]).tolist() == [-1, -1]
    end = Ipopt(chain.problem)(np.zeros(2), False, Deadline())
    point = chain.original_point(end.point)
    assert point == pytest.approx([2, 1, 2, 4, 2], abs=1e-6)
    assert chain.point(point) == pytest.approx(end.point)
    assert problem.value(point) == pytest.approx(chain.problem.value(end.point))

    # The Lagrangian is flat in every variable, the removed ones too.
    weights = chain.original_weights(end.point, end.weights)
    for step in np.eye(5):
        change = problem.polynomials(point + step) - problem.polynomials(point - step)
        assert weights @ change.real == pytest.approx(0, abs=1e-5)
    assert chain.weights(weights) == pytest.approx(end.weights, abs=1e-6)


def test_variables_that_a_row_tells_apart_are_not_pooled():
    assert reduced(stated(singled_out=True)).problem.variables.names == ("x", "a", "b")


def test_a_derived_bound_holds_every_feasible_value():
    variables = bound_variables(stated()).problem.variables
    assert -11 < variables.lower[-1] <= 2
    assert 5 <= variables.upper[-1] < 11
