import json
import math

import numpy as np
import pytest
import sympy as sp

from polyopf.errors import InputError
from polyopf.model import Kind, Polynomials, ProblemBuilder
from polyopf.readers.files import read_problem
from polyopf.readers.poema import poema_text
from polyopf.readers.symbolic import PSD, read_sympy, to_sympy

x, y = sp.symbols("x y")


def entry(limits, *terms):
    return {"set": limits, "polynomial": {"coeftype": "Float64", "terms": list(terms)}}


DOCUMENT = {
    "type": "polynomial",
    "variables": ["x", "é"],
    "nvar": 2,
    "objective": entry("sup", [2, [1, 2]], [3], [1, [1, 1], [2, 2]]),
    "constraints": [
        entry([-1, 2], [1, [1], [2]]),
        entry("<=0", [1, [2, 0]], [-4.0]),
        entry([3, 3], [1, [1, 1]]),
        entry([-math.inf, 5], [1, [1, 0]], [1, [1], [1]]),
    ],
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, encoding="utf-8"):
        text = content if isinstance(content, str) else json.dumps(content, ensure_ascii=False)
        (tmp_path / "p.json").write_text(text, encoding)
        return read_problem(tmp_path / "p.json")

    return write_and_read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_reads_every_form_of_term_and_set(read, encoding):
    problem, maximize = read(DOCUMENT, encoding)
    assert maximize
    assert problem.variables.names == ("x", "é")
    expected = [-2 * x * y**2 - 3 - y**2, y + 1, 4 - x**2, x * y - 3, 5 - 2 * x, 2 - y]
    assert to_sympy(problem.polynomials, [x, y]) == expected
    assert problem.constraints.relation.tolist() == [1, 1, 0, 1, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"type": "sdp"}, '"sdp"'),
        ({"nvar": 3}, '"nvar" is 3'),
        ({"variables": ["x", "x"]}, '"x" twice'),
        ({"objective": None}, 'no "objective"'),
        ({"objective": entry("min")}, '"inf" or "sup"'),
        ({"constraints": {}}, "must be a list"),
        ({"constraints": [3]}, "constraint 1 must be a JSON object"),
        ({"constraints": [entry(">0")]}, 'constraint 1: the set .* not ">0"'),
        ({"constraints": [entry([0, math.nan])]}, "the set must be"),
        ({"objective": entry("inf", [1], [math.nan])}, r"term 2, \[NaN\]: the coefficient"),
        ({"objective": entry("inf", ["1"])}, "not a finite number"),
        ({"objective": entry("inf", [True])}, "not a finite number"),
        ({"objective": entry("inf", [10**400])}, "too large"),
        ({"objective": entry("inf", [])}, "a term is"),
        ({"objective": entry("inf", [1, [1]])}, "1 exponents for 2 variables"),
        ({"objective": entry("inf", [1, [-1, 0]])}, "whole numbers"),
        ({"objective": entry("inf", [1, [0.5, 0]])}, "whole numbers"),
        ({"objective": entry("inf", [1, [1], [0]])}, "from 1 to 2"),
        ({"objective": entry("inf", [1, [10**9, 0]])}, "degree"),
    ],
)
def test_bad_content_is_named(read, change, message):
    with pytest.raises(InputError, match=f"p.json: .*{message}"):
        read(DOCUMENT | change)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (json.dumps(DOCUMENT)[:-9], "cut off"),
        ("{x}", "line 1, column 2"),
        ("[1]", "must be a JSON object"),
        ("[" * 100_000, "nested"),
        ('{"nvar": 1, "nvar": 2}', '"nvar" occurs twice'),
        (json.dumps(DOCUMENT).replace("constraints", "Constraint"), 'is it "constraints"'),
    ],
    ids=lambda text: text[:12],
)
def test_bad_files_are_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"none\.json: cannot be read"):
        read_problem(tmp_path / "none.json")


@pytest.mark.parametrize("maximize", [False, True])
def test_written_problems_are_real_and_expanded(read, maximize):
    builder = ProblemBuilder()
    z, t = builder.variables(["z"], Kind.COMPLEX), builder.variables(["z_re"])
    builder.minimize(z.imag)
    builder.minimize_squares(t - 1)
    builder.zero(z * z.conj() - t, ["circle"])
    builder.nonnegative(t, ["follows"], redundant=True)
    builder.norm([z.real, t], Polynomials.constants([2.0]), ["ball"])
    builder.norm([z.imag], t, ["cone"])
    problem, sense = read(poema_text(builder.build(), "example", maximize))
    assert (problem.variables.names, sense) == (("z_re_", "z_im", "z_re"), maximize)
    t = sp.Symbol("t")
    expected = [y + t**2 - 2 * t + 1, x**2 + y**2 - t, t, 4 - x**2 - t**2, t**2 - y**2]
    assert to_sympy(problem.polynomials, [x, y, t]) == expected
    assert problem.constraints.relation.tolist() == [0, 1, 1, 1]


def test_an_unconstrained_problem_is_written(read):
    problem, _ = read(poema_text(read_sympy(x**2 + 1).problem, "bowl"))
    assert to_sympy(problem.polynomials, [x]) == [x**2 + 1]


def test_a_matrix_inequality_is_refused_not_dropped():
    with pytest.raises(InputError, match="constraint 1 is a matrix"):
        poema_text(read_sympy(x, [PSD([[1, x], [x, 1]])]).problem, "matrix")


@pytest.mark.parametrize(
    "name", ["robinson_polynomial", "pglib_opf_case5_pjm", "Rosenbrock-Lerner"]
)
def test_database_files_match_a_direct_evaluation(outside, read, name):
    path = outside(f"problems/poema/{name}.json")
    problem, _ = read_problem(path)
    point = np.random.default_rng(0).normal(size=len(problem.variables))
    expected = 0
    for value, *rest in json.loads(path.read_bytes())["objective"]["polynomial"]["terms"]:
        chosen = point[np.array(rest[1]) - 1] if len(rest) == 2 else point
        expected += value * (np.prod(chosen ** np.array(rest[0])) if rest else 1)
    assert problem.value(point) == pytest.approx(expected)
    again, _ = read(poema_text(problem, name))
    assert again.polynomials(point) == pytest.approx(problem.polynomials(point))
