import gzip
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from polyopf.backends import cbf_text, get_backend, read_sdpa, read_solution, sdpa_text
from polyopf.backends.judging import dimacs_errors
from polyopf.conic import Cones
from polyopf.deadline import Deadline
from polyopf.errors import InputError
from tests.backends.programs import planted, program


def test_a_small_file_line_by_line():
    lines = sdpa_text(program([2], [1, 0, 3], [-1, 4, 0], 7.0, zero=1, second_order=(2,)))
    assert [line for line in lines.splitlines() if not line.startswith("*")] == [
        *("2", "2", "-3 2", "2.0 1.0"),
        *("0 1 1 1 1.0", "0 1 2 2 -1.0", "0 1 3 3 7.0", "0 2 1 1 -4.0", "0 2 2 2 -4.0"),
        *("1 1 1 1 1.0", "1 1 2 2 -1.0", "1 2 1 2 3.0"),
        "2 1 3 3 1.0",
    ]


@pytest.mark.skipif(shutil.which("csdp") is None, reason="csdp is not installed")
@pytest.mark.parametrize("offset", [-40.0, 0.0, 12.5])
def test_csdp_prints_the_optimal_value(tmp_path, offset):
    problem, value = planted(Cones(2, 3, (3, 4), (4, 1, 3)), variables=6, offset=offset)
    (tmp_path / "p.dat-s").write_text(sdpa_text(problem))
    output = subprocess.check_output(["csdp", "p.dat-s"], cwd=tmp_path, text=True)
    values = [float(text) for text in re.findall(r"objective value: (\S+)", output)]
    assert values == pytest.approx([value, value], abs=1e-5)


def test_cbf_line_by_line():
    rows = program([2], [1, 0, 3, 1, 0, 0], [-1, 4, 0, 0, 2**0.5, 5], 7.0, zero=1)
    text = cbf_text(replace(rows, cones=Cones(1, 0, (2,), (2,))))
    sections = [section.split("\n") for section in text.strip().split("\n\n")]
    *exact, constants = sections
    assert exact == [
        ["# Written by polyopf.", "VER", "3"],
        ["OBJSENSE", "MIN"],
        ["VAR", "1 1", "F 1"],
        ["PSDCON", "1", "2"],
        ["CON", "3 2", "L= 1", "Q 2"],
        ["OBJACOORD", "1", "0 2.0"],
        ["OBJBCOORD", "7.0"],
        ["ACOORD", "2", "0 0 1.0", "2 0 3.0"],
        ["BCOORD", "2", "0 -1.0", "1 4.0"],
        ["HCOORD", "1", "0 0 0 0 1.0"],
    ]
    assert constants[:2] == ["DCOORD", "2"]
    assert np.loadtxt(constants[2:]) == pytest.approx(np.array([[0, 1, 0, 1], [0, 1, 1, 5]]))


SMALL = """2
2
2 -2
10 20
0 1 1 2 -1
0 2 1 1 0.5
1 1 1 1 1
1 2 1 1 1
2 1 2 2 1
2 2 2 2 3
"""
AS_WRITTEN = {
    "comments": '"a title"\n* and a note\n\n' + SMALL + "* the end\n",
    "words": SMALL.replace("2\n2\n2 -2", "2 = mDIM\n2=nBLOCK\n(2, -2) = bLOCKsTRUCT"),
    "braces": SMALL.replace("10 20", "{+1.0e+01, 2.0D1}").replace("0 1 1 2 -1", "0,1,1,2,-1"),
    "lower triangle": SMALL.replace("0 1 1 2", "0 1 2 1"),
    "both triangles": SMALL + "0 1 2 1 -1\n",
    "wrapped costs": SMALL.replace("10 20", "10\n20"),
    "windows": "\ufeff" + SMALL.replace("\n", "\r\n").replace(" ", "\t"),
}


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize("text", [SMALL, *AS_WRITTEN.values()], ids=["plain", *AS_WRITTEN])
def test_reads_a_file_as_people_write_it(tmp_path, text, compress):
    (tmp_path / "p.dat-s").write_bytes(compress(text.encode()))
    read = read_sdpa(tmp_path / "p.dat-s")
    assert read.cones == Cones(nonnegative=2, semidefinite=(2,))
    assert read.c.tolist() == [10, 20]
    assert read.A.toarray().tolist() == [[1, 0], [0, 3], [1, 0], [0, 0], [0, 1]]
    assert read.b == pytest.approx([-0.5, 0, 0, 2**0.5, 0])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (SMALL, "", "ends before the number of variables"),
        ("2\n2\n", "two\n2\n", "line 1: expected the number of variables"),
        ("2\n2\n", "1e12\n2\n", "line 1: .* past the limit"),
        ("2 -2", "1000000 -2", "line 3: .* past the limit"),
        ("2 -2", "2 0", "line 3: a block's size"),
        ("10 20", "10", "line 4: expected 2 costs, but found 1"),
        ("10 20", "10 20 30", "line 4: expected 2 costs, but found 3"),
        ("0 1 1 2 -1", "0 1 1 2", "line 5: an entry has the five numbers"),
        ("0 1 1 2 -1", "0 1 1 2 nan", "line 5: 'nan' is not a finite number"),
        ("0 1 1 2 -1", "3 1 1 2 -1", "line 5: matrix 3 is not among 0 to 2"),
        ("0 1 1 2 -1", "0 3 1 2 -1", "line 5: block 3 is not among 1 to 2"),
        ("0 1 1 2 -1", "0 1 0 2 -1", "line 5: row 0, column 2 is outside block 1"),
        ("0 1 1 2 -1", "0 2 1 2 -1", "line 5: .* off the diagonal block 2"),
        ("0 2 1 1 0.5", "0 2 1 1 0,5", "line 6: .* decimal mark"),
        ("0 2 1 1 0.5", "0 1 1 2 -1", "line 6: .* already given on line 5"),
        ("0 2 1 1 0.5", "0 1 2 1 7", "line 6: .* differs from its mirror image on line 5"),
    ],
)
def test_a_malformed_file_gets_its_line_and_cause(tmp_path, old, new, cause):
    (tmp_path / "p.dat-s").write_text(SMALL.replace(old, new, 1))
    with pytest.raises(InputError, match=cause):
        read_sdpa(tmp_path / "p.dat-s")


def test_a_cut_or_endless_archive_is_refused(tmp_path, monkeypatch):
    packed = gzip.compress(SMALL.encode())
    (tmp_path / "cut.gz").write_bytes(packed[:-12])
    with pytest.raises(InputError, match="cannot read"):
        read_sdpa(tmp_path / "cut.gz")
    (tmp_path / "whole.gz").write_bytes(packed)
    monkeypatch.setattr("polyopf.backends.formats.text.MAX_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        read_sdpa(tmp_path / "whole.gz")


def test_an_export_is_read_with_the_same_optimum(tmp_path):
    problem, value = planted(Cones(2, 3, (3, 4), (4, 1, 3)), variables=6, offset=12.5)
    (tmp_path / "p.dat-s").write_text(sdpa_text(problem))
    read = read_sdpa(tmp_path / "p.dat-s")
    assert read.c @ get_backend().solve(read, Deadline()).y == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize("solver", ["csdp", "sdpa"])
def test_reads_a_solvers_solution_and_refuses_another_programs(tmp_path, solver):
    if shutil.which(solver) is None:
        pytest.skip(f"{solver} is not installed")
    problem, value = planted(Cones(2, 3, (3, 4), (4, 1, 3)), variables=6, offset=12.5)
    (tmp_path / "p.dat-s").write_text(sdpa_text(problem))
    subprocess.run([solver, "p.dat-s", "p.sol"], cwd=tmp_path, capture_output=True)
    solution = read_solution(tmp_path / "p.sol", problem)
    digits = 1e-5 if solver == "csdp" else 2e-2  # SDPA prints four
    assert np.abs(dimacs_errors(problem, solution.y, solution.z)).max() < digits
    assert problem.offset + problem.c @ solution.y == pytest.approx(value, rel=digits)
    others = replace(problem, b=problem.b + 1), replace(problem, c=2 * problem.c)
    for other in *others, planted(problem.cones, variables=5)[0]:
        with pytest.raises(InputError, match="solution of another program"):
            read_solution(tmp_path / "p.sol", other)
    with pytest.raises(InputError, match="line 1: this is not a solution file"):
        read_solution(tmp_path / "p.dat-s", problem)
