"""Steps in discrete variables end where no single step helps."""

import numpy as np

from polyopf.readers.expressions import parse_problem
from polyopf.search.primal.local_search import two_values
from polyopf.search.primal.moves import Moves


def moved(start, cost, constraints, integers=()):
    problem = parse_problem(cost, constraints, integers=integers)
    return Moves(problem, *two_values(problem))(np.array(start, float))[0].tolist()


def test_a_point_is_repaired_and_then_improved():
    assert moved([9, -1], "-a - 3*s", ["a <= 4", "s^2 == 1"], ["a"]) == [4, 1]


def test_a_variable_that_stands_for_the_cost_does_not_hide_it():
    assert moved([0, 100], "t", ["t >= (n - 5.2)^2"], ["n"]) == [5, 100]
