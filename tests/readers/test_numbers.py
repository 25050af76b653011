"""A coefficient is read with its true value, or refused for its range or its digits."""

from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp

from polyopf.errors import InputError
from polyopf.model import Relation
from polyopf.readers.expressions import parse_problem
from polyopf.readers.files import read_problem
from polyopf.readers.symbolic import PSD, read_sympy

x, y, z = sp.symbols("x y z")
TEN = sp.Integer(10)


def near_one(k, random):
    """A number that is 1 but for about 10^-k, written so that doubles lose it."""
    big, e = TEN**k, int(k * 2.3)
    forms = (
        lambda: big * sp.log(1 + 1 / big),
        lambda: 2 * big * (sp.sqrt(big**2 + sp.pi) - big) / sp.pi,
        lambda: 2 * big**2 * (sp.cosh(1 / big) - 1),
        lambda: 2 * big**2 * (1 - sp.cos(1 / big)),
        lambda: big * (sp.exp(1 / big) - 1),
        lambda: big * sp.sin(1 / big),
        lambda: sp.exp(e) * sp.log(1 + sp.exp(-e)),
        lambda: sp.sqrt(2 * big**2 * (sp.cosh(1 / big) - 1)),
        lambda: 4 / sp.pi * sp.atan(big * sp.log(1 + 1 / big)),
        lambda: 1 / (big * sp.atan(1 / big)),
    )
    return forms[random.integers(len(forms))]()


# Each gives a problem in which the factor is the first polynomial's coefficient of x.
PLACES = (
    lambda c: (c * x, []),
    lambda c: (0, [c * x >= 5]),
    lambda c: (0, [sp.Eq(sp.expand(c * x), 5)]),
    lambda c: (0, [PSD([[c * x]])]),
    lambda c: (0, [sp.Le(abs(y), c * x)]),
    lambda c: (sp.re(c * x + sp.I * c * y, evaluate=False), []),
)


@pytest.mark.parametrize("seed", range(4))
def test_no_coefficient_is_lost_in_doubles(seed):
    random, read = np.random.default_rng(seed), 0
    for _ in range(10):
        factor = 3 * near_one(int(random.choice([20, 170, 250, 330, 450, 900])), random)
        try:
            stack = read_sympy(*PLACES[random.integers(len(PLACES))](factor)).problem.polynomials
        except InputError as error:
            assert "digits" in str(error) or "range" in str(error)  # noqa: PT017
            continue
        assert stack.coefficients[stack.degrees[stack.row] > 0].real.tolist().count(3) == 1
        read += 1
    assert read >= 5


@pytest.mark.parametrize(
    "tiny",
    [
        sp.log(1 + sp.exp(-(10**4))),
        sp.exp(-800),
        sp.exp(-(10**5)),
        sp.erfc(40),
        TEN**-400,
        sp.cosh(TEN**-300) - 1,
    ],
)
def test_a_coefficient_under_the_range_is_refused_and_not_zero(tiny):
    for lhs in (tiny * x, x**2 - tiny, x + sp.I * tiny * y, 1 / (x + tiny)):
        constraint = sp.Eq(lhs, 0, evaluate=False)
        with pytest.raises(InputError, match=r"range|digits"):
            read_sympy(x, [constraint])


@pytest.mark.parametrize(
    "zero",
    [
        (sp.sqrt(2) + 1) * (sp.sqrt(2) - 1) - 1,
        sp.sin(1) ** 2 + sp.cos(1) ** 2 - 1,
        sp.log(6) - sp.log(2) - sp.log(3),
        sp.sqrt(5 + 2 * sp.sqrt(6)) - sp.sqrt(2) - sp.sqrt(3),
    ],
)
@pytest.mark.parametrize("factor", [1, TEN**200])
def test_irrational_numbers_that_cancel_leave_nothing(zero, factor):
    assert read_sympy(factor * zero * x + y).problem.objective.coefficients.tolist() == [1]


def test_an_exact_imaginary_part_counts_however_small():
    problem = read_sympy(x, [sp.Eq((1 + sp.I / 10**15) * x, y)]).problem
    assert problem.constraints.relation.tolist() == [Relation.ZERO] * 2
    with pytest.raises(InputError, match="not real-valued"):
        read_sympy(x + sp.I * y / TEN**400)
    with pytest.raises(InputError, match="not symmetric"):
        read_sympy(x, [PSD([[1, x / TEN**400], [0, 1]])])


@pytest.mark.parametrize(
    ("number", "value"),
    [
        (Decimal("0.12345678901234567890123"), Fraction("0.12345678901234567890123")),
        (Fraction(10**30 + 1, 10**30), Fraction(10**30 + 1, 10**30)),
        (mpmath.mpf(0.1), Fraction(1, 10)),
        (np.int64(2**62 + 1), 2**62 + 1),
        (np.float64(0.1), Fraction(1, 10)),
        (sp.Float("1.00000000000000000000001"), 1 + Fraction(1, 10**23)),
    ],
)
def test_other_kinds_of_number_keep_their_digits(number, value):
    problem = read_sympy(x, [PSD([[number]])]).problem
    assert problem.exact([1]) == [{(): value}]


def test_a_float_below_the_normal_doubles_keeps_its_digits():
    product = sp.Mul(sp.Float("1.23456789e-320"), TEN**320, x, evaluate=False)
    assert read_sympy(product).problem.objective.coefficients.tolist() == [1.23456789]


@pytest.mark.parametrize("text", ["1e-400*x", "1e-200*1e-200*x", "x/10^400", "x*1e200*1e200"])
def test_text_out_of_range(text):
    with pytest.raises(InputError, match="range"):
        parse_problem(text)


@pytest.mark.parametrize(
    ("term", "limits", "cause"),
    [
        (f"[0.{'0' * 400}1, [1]]", "[0, 1]", "under the range"),
        ("[1e-999999999, [1]]", "[0, 1]", "under the range"),
        ("[1, [2.00000000000000000001]]", "[0, 1]", "whole numbers"),
        ("[1, [1e-400]]", "[0, 1]", "whole numbers"),
        ("[1, [1]]", "[1e-400, 1]", "under the range"),
        ("[1, [1]]", "[0, 1e400]", "too large"),
    ],
    ids=range(6),
)
def test_poema_numbers_are_judged_by_their_digits(term, limits, cause, tmp_path):
    body = f'"polynomial": {{"terms": [{term}]}}'
    text = f'"objective": {{"set": "inf", {body}}}, "constraints": [{{"set": {limits}, {body}}}]'
    (tmp_path / "p.json").write_text(f'{{"nvar": 1, {text}}}')
    with pytest.raises(InputError, match=cause):
        read_problem(tmp_path / "p.json")
