"""Input past a limit on size is refused before the work, and input within it is read."""

import json

import pytest
import sympy as sp

from polyopf.errors import TooLargeError
from polyopf.readers import assembly, terms
from polyopf.readers.expressions import parse_problem
from polyopf.readers.files import read_problem
from polyopf.readers.symbolic import read_sympy

x, y = sp.symbols("x y")
LONG = "(" + "+".join(f"x{i}" for i in range(80)) + ")^2"  # 3,240 terms from 6,400 products


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("(0.123456789*x+0.987654321*y+1.1)^200", "expanding takes longer"),
        ("(" + "+".join(f"x{i}" for i in range(3000)) + ")^2", "expanding takes longer"),
        ("x^201", "degree is above 200"),
        ("(x^15)^15", "degree is above 200"),
        ("x^150*y^150", "degree is above 200"),
        ("x*2^2^2^2^2^2", "too many digits"),
        ("x*1.000001^99999", "too many digits"),
    ],
    ids=lambda value: value[:20],
)
def test_text(text, cause):
    with pytest.raises(TooLargeError, match=f"column .*{cause}"):
        parse_problem(text)


@pytest.mark.parametrize("cost", [(0.123456789 * x + 0.987654321 * y + 1.1) ** 200, x**10**9])
def test_sympy(cost):
    with pytest.raises(TooLargeError, match="the objective"):
        read_sympy(cost)


@pytest.mark.parametrize(
    ("count", "power", "cause"),
    [(10**7, 2, "10,000,000 variables"), (1e300, 2, "variables"), (1, 10**9, "degree")],
)
def test_poema(count, power, cause, tmp_path):
    objective = {"set": "inf", "polynomial": {"terms": [[1, [power], [1]]]}}
    (tmp_path / "p.json").write_text(json.dumps({"nvar": count, "objective": objective}))
    with pytest.raises(TooLargeError, match=cause):
        read_problem(tmp_path / "p.json")


@pytest.mark.parametrize(
    ("cost", "constraints"),
    [
        ("x0", [f"{LONG} <= 1"] * 4),
        ("2*(" * 9 + LONG + ")" * 9, []),
        ("1-(" * 60 + LONG + ")" * 60, []),
    ],
    ids=["constraints", "nested products", "nested sums"],
)
def test_all_the_work_of_a_problem_counts(cost, constraints, monkeypatch):
    monkeypatch.setattr(terms, "MAX_PRODUCTS", 25_000)
    assert parse_problem(f"2*{LONG}").objective.sizes == [3240]
    with pytest.raises(TooLargeError, match="expanding takes longer"):
        parse_problem(cost, constraints)


@pytest.mark.parametrize("limit", ["MAX_TERMS", "MAX_LETTERS"])
def test_the_terms_of_all_polynomials_count(limit, monkeypatch):
    monkeypatch.setattr(assembly, limit, 3)
    parse_problem("x + y", ["x >= 0"])
    with pytest.raises(TooLargeError, match="there are 4 terms"):
        parse_problem("x + y", ["x >= 1"])


def test_a_high_power_of_a_short_sum_is_read():
    assert parse_problem("(x + y + 1)^60").objective.sizes == [61 * 62 // 2]
