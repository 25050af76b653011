"""Files in the formats `.nl`, `.lp` and `.qplib`."""

import random
import re
import struct
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from polyopf import InputError, TooLargeError
from polyopf.polynomial import minimize_problem
from polyopf.readers.files import read_problem

DATA = Path(__file__).parents[1] / "data" / "problems"
TEXTS = {kind: (DATA / f"plant.{kind}").read_text() for kind in ("lp", "nl", "qplib")}
HEADER = "g3 1 1 0\n{}\n{}\n0 0\n{}\n0 0 0 1\n{}\n{}\n0 0\n0 0 0 0 0\n"


@pytest.fixture
def read(tmp_path):
    def problem(kind, content):
        path = tmp_path / f"p.{kind}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_problem(path)

    return problem


def rows(problem):
    return problem.exact(range(problem.polynomials.count))


def binary(text, order):
    """A text `.nl` file in the binary format."""
    lines = [line.partition("#")[0].strip() for line in text.splitlines()]
    lines[5] = f"0 0 {'<>'.index(order) + 1} 1"
    data = ("b" + "\n".join(lines[:10])[1:] + "\n").encode()
    segment = ""
    for line in lines[10:]:
        if line[0].isalpha():
            segment = key = line[0]
            kinds = "d" if key == "n" else "iii"
        else:
            key = line[0] * (segment in "rb")
            kinds = "dd" if key else "id"
        values = [
            (float if k == "d" else int)(x)
            for k, x in zip(kinds, line[len(key) :].split(), strict=False)
        ]
        data += key.encode() + struct.pack(order + kinds[: len(values)], *values)
    return data


@pytest.mark.parametrize("kind", TEXTS)
def test_one_problem_in_each_format(read, kind):
    problem, maximize = read(kind, TEXTS[kind])
    result = minimize_problem(problem, maximize)
    assert (result.status, result.value) == ("optimal", pytest.approx(9.5))
    assert sorted(result.x) == pytest.approx([1, 1.5, 2, 3])
    assert {Fraction(1, 10), Fraction(16, 5)} <= {c for row in rows(problem) for c in row.values()}


@pytest.mark.parametrize("order", "<>")
def test_a_binary_file_states_what_its_text_does(read, order):
    assert rows(read("nl", binary(TEXTS["nl"], order))[0]) == rows(read("nl", TEXTS["nl"])[0])


@pytest.mark.parametrize("kind", TEXTS)
def test_digits_that_no_double_has_are_kept(read, kind):
    problem, _ = read(kind, TEXTS[kind].replace(" 3.2", " 3.20000000000000000000001"))
    assert Fraction("3.20000000000000000000001") in [row.get(()) for row in rows(problem)]


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-16", "\r\n"), ("utf-8-sig", "\r"), ("utf-8", " \n\n")]
)
def test_encodings_and_line_ends(read, kind, encoding, newline):
    saved = TEXTS[kind].replace("\n", newline).encode(encoding)
    assert rows(read(kind, saved)[0]) == rows(read(kind, TEXTS[kind])[0])


@pytest.mark.parametrize("kind", TEXTS)
def test_a_file_that_is_cut_off_is_never_another_problem(read, kind):
    whole = rows(read(kind, TEXTS[kind])[0])
    lines = TEXTS[kind].splitlines(keepends=True)
    for count in range(len(lines)):
        with suppress(InputError):
            assert rows(read(kind, "".join(lines[:count]))[0]) == whole


@pytest.mark.parametrize("kind", [*TEXTS, "binary"])
def test_a_damaged_file_is_read_or_refused(read, kind):
    chance = random.Random(0)
    data = binary(TEXTS["nl"], "<") if kind == "binary" else TEXTS[kind].encode()
    refused = 0
    for _ in range(200):
        at = chance.randrange(len(data))
        put = chance.choice([b"", b"\n", b" ", b"-", b"9", b"0", b"\xff", b"[", b":", b"1e400"])
        try:
            read(kind.replace("binary", "nl"), data[:at] + put + data[at + chance.randrange(3) :])
        except InputError:
            refused += 1
    assert refused > 50


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("lp", "3.2", "3,2", "line 5: .*decimals with a point"),
        ("lp", "<= 3.2", "<= 2 y", "line 5: expected the end of the line"),
        ("lp", "<= 3.2", "<= y", "line 5: expected a number, found 'y'"),
        ("lp", "x * y ]", "x * y", r"line 6: expected .* or \], found '<='"),
        ("lp", "4 x * y", "4 x y", "line 3: .*found 'y'"),
        ("lp", "Subject To", "Subjet To", "line 4: expected .* or Subject To"),
        ("lp", "Maximize", "max: 2x;", "line 2: .*lp_solve"),
        ("lp", "Generals", "General Constraints", "line 12: the section .* is not read"),
        ("lp", "n <= 10", "n <= -inf", "line 11: the upper limit is minus infinity"),
        ("lp", "n <= 10", "n <= 1e99999", "line 11: .*range"),
        ("lp", "End", "", "line 15: the file is cut off"),
        ("lp", "End", "End\nx <= 1", "line 17: .*after End"),
        ("nl", "o16", "o44", "line 27, in the objective: exp is not polynomial"),
        ("nl", "C1\nn0", "C1\no41\nv0", "line 18, in constraint 2: sin is not"),
        ("nl", "v1\nn2", "v1\nv0", "line 31, in the objective: a variable exponent"),
        ("nl", "C0\nv4", "C0\nv7", "line 16, .*index 7 is not between 0 and 3"),
        ("nl", "C2", "C1", "line 19: the segment C1 comes twice"),
        ("nl", "1 3.2", "1 nan", "line 38: expected a number, found 'nan'"),
        ("nl", "g3", "3", "line 1: an .nl file starts like g3"),
        ("nl", " 1 1 0 0 0", " 1 1 3 0 0", "counts of integer and nonlinear variables"),
        ("qplib", "QGQ", "QGX", "line 3, the type"),
        ("qplib", "2 1 4.0", "2 5 4.0", "line 8, .*index 5 is not between 1 and 4"),
        ("qplib", "2 # quadratic", "1 # quadratic", "line 9, .*expected 1 value"),
        ("qplib", "3 -0.5", "1 -0.5", "line 13, .*listed twice"),
        ("qplib", "4 2\n", "4 3\n", r"line 44, .*2 \(binary\)"),
    ],
)
def test_a_fault_is_told_with_its_line(read, kind, old, new, message):
    assert TEXTS[kind].count(old) == 1
    with pytest.raises(InputError, match=rf"p\.{kind}: .*{message}"):
        read(kind, TEXTS[kind].replace(old, new))


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("nl", TEXTS["nl"].replace(" 4 3 1", " 4000000000 3 1")),
        ("nl", TEXTS["nl"].replace(" 4 3 1", " 4 3000000000 1")),
        ("qplib", TEXTS["qplib"].replace("4 # var", "4000000000 # var")),
        ("qplib", TEXTS["qplib"].replace("7 # linear", "7000000000 # linear")),
        ("lp", "min\n" + "+x" * 2_000_001),
    ],
    ids=range(5),
)
def test_a_count_that_is_too_large_is_refused_before_any_work(read, kind, text):
    with pytest.raises(TooLargeError, match="at most"):
        read(kind, text)


@pytest.mark.parametrize(
    ("text", "optimum"),
    [
        ("min x\nst\nx + y >= -3\nend", 0),
        ("MIN\n obj:\n+1 x\ns.t.\nc:\n+1 x\n>= -3\nbounds\n x free\nend", -3),
        ("max 2x[1,a]+y(2)\nst c: x[1,a]+y(2)=<4 d: 1<=y(2)\nend", 7),
        ("max gen + bin\nst\ngen <= 1.5\nbin: bin < 2.5\ngen\n bin\n gen\nend", 3),
        ("max x\nst\n- [ x^2 ] >= -4\nend", 2),
        ("min x\nst\nx >= 1\nbounds\n3 <= x <= 5\nsemi-continuous\nx\nend", 3),
        ("min x\nbounds\n3 <= x <= 5\nsemis\nx\nend", 0),
        ("max x - b\nst\non: b = 0 -> x <= 2\nbounds\nx <= 9\nbinary\nb\nend", 8),
        ("max 2x+y+2z\nbounds\nx<=1\ny<=1\nz<=1\nsos\ns: S2:: x:1 z:3 y:2\nend", 3),
        ("max 2x+y+2z\nbounds\nx<=1\ny<=1\nz<=1\nsos\ns: S1:: x:1 z:3 y:2\nend", 2),
        ("max b + 2\nbounds\nb = 0\nbinary\nb\nend", 2),
    ],
)
def test_what_an_lp_file_may_say(read, text, optimum):
    result = minimize_problem(*read("lp", text), max_minimizers=1)
    assert (result.status, result.value) == ("optimal", pytest.approx(optimum, abs=1e-5))


def test_functions_and_a_deep_sum_in_an_nl_file(read):
    tree = "o0\n" * 3000 + "o39 v0 o15 v1 o12 3 v0 v1 n5 o11 2 v0 v1 o6 v0 v1 o3 n1 v0 o5 v0 n1.5"
    tree = tree.replace(" ", "\n") + "\nv0" * 2994
    header = HEADER.format("2 0 1 0 0", "0 1", "0 2 0", "0 0 0 0 0", "0 0")
    problem, _ = read("nl", f"{header}O0 0\n{tree}\nb\n3\n3\n")
    point = problem.lifts.completed(np.array([4.0, -3, *[0] * len(problem.lifts)]))
    assert problem.value(point) == pytest.approx(2 + 3 + 5 - 3 + 7 + 0.25 + 8 + 4 * 2994)


@pytest.mark.parametrize(
    ("counts", "in_constraint", "in_objective", "integers"),
    [
        ("2 4 0 # AMPL, Pyomo", [0, 1], [2, 3], [1, 3]),
        ("4 1 0 # AMPL", [1, 2, 3], [0], [0, 3]),
        ("2 3 0", [0, 1], [2, 3, 4], [1, 4]),  # JuMP
        ("3 2 0", [2, 3, 4], [0, 1], [1, 4]),
    ],
)
def test_each_writers_order_of_integers(read, counts, in_constraint, in_objective, integers):
    sizes = f"{len(in_constraint)} {len(in_objective)}"
    text = HEADER.format("5 1 1 0 0", "1 1", counts, "0 0 0 1 1", sizes) + "r\n1 9\nb\n" + "3\n" * 5
    for tree, linear, held in (("C0", "J0", in_constraint), ("O0 0", "G0", in_objective)):
        text += f"{tree}\no54\n{len(held)}\n" + "".join(f"o77\nv{j}\n" for j in held)
        text += f"{linear} {len(held)}\n" + "".join(f"{j} 0\n" for j in held)
    assert read("nl", text)[0].integers.tolist() == integers


def test_a_file_that_lists_no_zeros_for_its_nonlinear_variables(read):
    text = HEADER.format("2 1 0 0 0", "1 0", "2 2 0 # SCIP", "0 0 0 1 0", "2 0")
    assert read("nl", f"{text}b\n3\n3\nr\n1 3\nC0\no2\nv0\nv1\n")[0].integers.tolist() == [1]


def test_names_beside_an_nl_file(read, tmp_path, caplog):
    (tmp_path / "p.col").write_text("x\ny\nb\nn[1, a]\n")
    (tmp_path / "p.row").write_text("too few\n")
    assert read("nl", TEXTS["nl"])[0].variables.names == ("x", "y", "b", "n[1, a]")
    assert re.search(r"p\.row is not used", caplog.text)


def test_a_binary_qplib_problem_has_no_bounds_and_no_constraints(read):
    text = "cut\nQBN\nminimize\n2\n1\n2 1 -6D0\n1\n0\n0\n1e30\n0\n0\n0\n0\n0\n0\n"
    assert minimize_problem(*read("qplib", text)).value == -1
