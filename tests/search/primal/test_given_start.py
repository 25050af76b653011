"""A polynomial problem's own starting point is used."""

from dataclasses import replace

import numpy as np
import pytest
from sympy.abc import x

from polyopf.deadline import Deadline
from polyopf.options import PolynomialOptions
from polyopf.polynomial.running import task_of
from polyopf.readers.symbolic import read_sympy
from polyopf.search.core import Search
from polyopf.search.primal.multistart import few_starts
from tests.search.searches import follow


@pytest.mark.parametrize(("start", "cost"), [(None, -1), (np.array([-2.5]), -9)])
def test_a_given_start_leads_to_its_own_basin(start, cost):
    task = task_of(read_sympy(-(x**2), [x >= -3, x <= 1]).problem, maximize=False)
    search = Search(replace(task, given_start=start), PolynomialOptions(threads=1), Deadline())
    assert follow(search, few_starts).value == pytest.approx(cost)
