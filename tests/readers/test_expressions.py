import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from polyopf.errors import InputError, TooLargeError
from polyopf.readers.expressions import parse_problem
from polyopf.readers.symbolic import to_sympy

x, y = sp.symbols("x y")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("(-x)**2", 9),
        ("2^3^2*x", 1536),
        ("x*2^-1", 1.5),
        ("x/2/3", 0.5),
        ("x/2*3", 4.5),
        ("1 - x - 1", -3),
        ("2*-x + --x", -3),
        ("1e-3*x + .5 + 2. + 1E+1", 12.503),
        ("x^(4/2) + x^0 + 0^0", 11),
        ("\t\N{MINUS SIGN}x\n", -3),
    ],
)
def test_precedence_and_numbers(text, value):
    assert parse_problem(text).value(np.array([3.0])) == pytest.approx(value)


def test_decimals_cancel_exactly():
    assert not len(parse_problem("0.1*x + 0.2*x - 0.3*x").objective.row)


def test_constraints_chains_and_maximize():
    texts = ["0 <= x <= 1", "x*y == 2", "Eq(x, y^2)", "y ≥ x"]
    problem = parse_problem("y + 1", texts, maximize=True)
    assert to_sympy(problem.polynomials, [x, y]) == [-y - 1, x, x * y - 2, x - y**2, y - x, 1 - x]
    assert problem.constraints.relation.tolist() == [1, 0, 0, 1, 1]
    assert problem.constraints.labels[-1] == "constraint 1, part 2"


def test_names_are_in_natural_order():
    names = parse_problem("x10 + x2 + v[10] + v[9] + θ").variables.names
    assert names == ("v[9]", "v[10]", "x2", "x10", "θ")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + sin(x) <= 1", "column 5: the function sin"),
        ("x/(1 - 1) <= 1", "division by zero"),
        ("x + (-8)^(1/3) <= 1", "column 9: .*negative number"),
        ("sqrt(x, y) <= 1", "comma"),
        ("max(x, y <= 1", r"max\( of column 1"),
        ("2^x <= 1", "variable exponent"),
        ("2x <= 1", "column 2: expected .*found 'x'"),
        ("x <= 2 y", r"column 8: expected an operator such as \*"),
        ("(x <= 1", r"\( of column 1"),
        ("x <=", "found the end"),
        ("x + 1", "expected <=, >= or =="),
        ("x < 1", "strict"),
        ("x != 1", "not a closed set"),
        ("x <= 1,5", "comma"),
        ("x <= NaN", "NaN is not read"),
        ("x <= pi", "pi is not read"),
        ("x² <= 1", "not a name"),
        ("x <= 1e999999999", "does not fit"),
        ("x <= 1e-999", "does not fit"),
        ("x <= 10^400", "too large"),
        ("x.real <= 1", "column 2"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("x" + "^1" * 500, "nested"),
        (" ", "is empty"),
    ],
    ids=lambda text: text[:20],
)
def test_errors_name_the_place(text, message):
    with pytest.raises(InputError, match=f"constraint 1.*{message}"):
        parse_problem("x", [text])


@pytest.mark.parametrize("text", ["x^10^9", "9^9^9*x", "(a+b+c+d+e+f+g+h+i+j)^40"])
def test_explosive_expansions_are_refused(text):
    with pytest.raises(TooLargeError, match="column"):
        parse_problem(text)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"xy02.e+-*/^(),<=", "Eq(", "<="]), max_size=9).map("".join))
def test_any_text_is_read_or_refused(text):
    with suppress(InputError):
        assert np.isfinite(parse_problem("x", [text]).polynomials.coefficients).all()


def test_text_and_files_are_read_without_sympy():
    code = (
        "import sys; from polyopf.readers import expressions, poema; print('sympy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
