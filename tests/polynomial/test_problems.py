"""Problems whose optima are known from the literature or by hand, with default options."""

import json
from pathlib import Path

import pytest
import sympy as sp

import polyopf
from polyopf.polynomial import minimize_problem
from polyopf.readers.expressions import parse_problem
from polyopf.readers.files import read_problem

DATA = Path(__file__).parents[1] / "data"
PROBLEMS = json.loads((DATA / "known.json").read_text()) | json.loads(
    (DATA / "hard.json").read_text()
)


def read(text):
    return sp.sympify(text, locals={"PSD": polyopf.PSD})


@pytest.mark.parametrize("name", PROBLEMS)
def test_problem(name, tmp_path):
    entry = PROBLEMS[name]
    cost, constraints = read(entry["minimize"]), [read(text) for text in entry["subject_to"]]
    if "error" in entry:
        with pytest.raises(polyopf.InputError, match=entry["error"]):
            polyopf.minimize(cost, constraints)
        return
    symbols = [sp.Symbol(text) for text in entry.get("complex", [])]
    result = polyopf.minimize(cost, constraints, complex_variables=symbols)
    json.dumps(result.to_dict(), allow_nan=False)
    if "status" in entry:
        assert (result.status, result.certified) == (entry["status"], True)
        return
    optimum = entry["optimum"]
    if optimum is None:
        assert (result.status, result.lower_bound, result.certified) == ("feasible", None, False)
        return
    size = max(abs(optimum), 1)
    assert result.status == "optimal" or entry.get("may_stay_open")
    assert result.lower_bound is None or result.lower_bound <= optimum + 1e-6 * size
    assert result.value == pytest.approx(optimum, abs=1e-4 * size)
    assert len(result.minimizers) == entry.get("minimizers", len(result.minimizers)) > 0
    assert result.max_violation <= 1e-6
    for point in result.minimizers:
        assert complex(cost.evalf(30, subs=point)) == pytest.approx(optimum, abs=1e-4 * size)
    if result.certified:
        result.save_certificate(tmp_path / "proof")
        found = polyopf.verify(cost, constraints, tmp_path / "proof", complex_variables=symbols)
        assert (found.faults, found.status) == ([], result.status)
        assert found.lower_bound >= result.lower_bound - 1e-8 * size


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("motzkin_bounded", 0),
        ("robinson_polynomial", 0),
        ("linear_example", 3),
        ("dense_not_sparse", 0),
    ],
)
def test_poema_file(outside, name, optimum):
    result = minimize_problem(*read_problem(outside(f"problems/poema/{name}.json")))
    assert (result.status, result.certified) == ("optimal", True)
    assert result.value == pytest.approx(optimum, abs=1e-6)


def test_rosenbrock_with_balls_closes_beyond_the_published_bound():
    x = sp.symbols("x:100")
    cost = sp.Add(1, *(100 * (x[i] - x[i - 1] ** 2) ** 2 + (1 - x[i]) ** 2 for i in range(1, 100)))
    balls = [sp.Add(*(v**2 for v in x[i : i + 20])) <= 1 for i in range(0, 100, 20)]
    result = polyopf.minimize(cost, balls, order=2)
    assert (result.status, result.certified) == ("optimal", True)
    assert 97.445 < result.lower_bound <= result.value < 97.4453


@pytest.mark.parametrize(
    ("objective", "count"),
    [("(x^2 + y - 11)^2 + (x + y^2 - 7)^2", 4), ("(x*(x - 1)*(x - 2)*(x - 3)*(x - 4))^2", 5)],
)
def test_the_zeros_of_squares_as_written_are_known_to_be_all(objective, count):
    result = minimize_problem(parse_problem(objective), threads=1)
    assert (len(result.minimizers), result.flat) == (count, True)


def test_the_search_goes_on_once_its_only_point_is_dropped():
    result = minimize_problem(parse_problem("x", ["x*y >= 0.5000001", "x^2 + y^2 <= 1"]), threads=1)
    assert (result.status, result.certified) == ("infeasible", True)
