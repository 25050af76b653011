import subprocess
import sys
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
import sympy as sp
from scipy import sparse

import polyopf


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.coo_matrix, np.ndarray.tolist])
def test_integer_problems_agree_with_enumeration(form):
    random = np.random.default_rng(1)
    Q, P = random.integers(-20, 20, (2, 4, 4)) / 10  # not symmetric
    c, d, *A = random.integers(-20, 20, (4, 4)) / 10
    points = np.array(list(product(range(-2, 3), repeat=4)))
    costs, levels = (((points @ M) * points).sum(1) / 2 + points @ v for M, v in ((Q, c), (P, d)))
    sums = points @ np.transpose(A)
    allowed = (sums[:, 0] >= -1.05) & (sums <= 2.05).all(1) & (abs(levels) <= 1.01)
    assert costs.min() < costs[allowed].min()
    result = polyopf.minimize_quadratic(
        form(Q),
        c,
        bounds=(-2, [2, 2, 2, 2]),
        linear=(form(np.array(A)), [-1.05, -np.inf], 2.05),
        quadratic=[(form(P), d, -1.01, 1.01)],
        integers=range(4),
    )
    assert (result.status, result.value) == ("optimal", pytest.approx(costs[allowed].min()))
    assert result.x @ Q @ result.x / 2 + c @ result.x == pytest.approx(result.value)
    assert list(result.minimizers[0]) == [0, 1, 2, 3]


def test_the_certificate_is_that_of_the_same_problem_in_sympy(tmp_path):
    Q = [[0, 0.1], [0.1, 0]]
    disc = 2 * np.eye(2), None, None, 1
    result = polyopf.minimize_quadratic(Q, [Fraction(1, 3), 0], quadratic=[disc], maximize=True)
    result.save_certificate(tmp_path / "proof")
    x, y = sp.symbols("x y")
    found = polyopf.verify(0.1 * x * y + x / 3, [x**2 + y**2 <= 1], tmp_path / "proof")
    assert (found.faults, found.status, found.upper_bound) == (
        [],
        "optimal",
        pytest.approx(result.value),
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Q": np.ones((2, 3))}, r"Q: .*shape \(2, 3\)"),
        ({"Q": [[1, np.nan], [0, 1]]}, r"Q: the entry \(0, 1\) is nan"),
        ({"Q": 1j * np.eye(2)}, "Q: .*no real number"),
        ({"Q": [[1, 2], [3]]}, "Q: "),
        ({"c": [1, 2, 3]}, "c: it has 3 entries, for 2 variables"),
        ({"c": [1, np.inf]}, r"c: the entry \[1\] is infinite"),
        ({"c": ["1", "2"]}, "c: .*no real number"),
        ({"bounds": [0, 1, 2]}, r"bounds: expected \(low, high\)"),
        ({"bounds": ([0, 0, 0], 1)}, "bounds: there are 3 limits"),
        ({"bounds": (np.inf, None)}, "bounds: the lower limit is plus infinity"),
        ({"linear": (np.ones((1, 3)), 0, 1)}, "linear: .*2 columns"),
        ({"quadratic": [(np.eye(3), None, 0, 1)]}, r"quadratic\[0\]: Q: .*2 columns"),
        ({"quadratic": (np.eye(2), None, 0, 1)}, r"quadratic\[0\]: expected \(Q, c, lower"),
        ({"integers": [2]}, "integers: expected indices from 0 to 1"),
        ({"Q": None, "c": None}, "both None"),
        ({"Q": sparse.eye_array(10**6)}, "at most 200,000"),
    ],
)
def test_a_wrong_argument_is_named(arguments, message):
    with pytest.raises(polyopf.InputError, match=message):
        polyopf.minimize_quadratic(**{"Q": np.eye(2), "c": [0, 0], **arguments})


def test_sympy_is_not_imported():
    code = (
        "import sys, polyopf; r = polyopf.minimize_quadratic([[-2]], [1], bounds=(-1, 1));"
        "print(r.value, 'sympy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "-2.0 False\n"
