"""`inspect`, `export` and `crosscheck`."""

import csv
import gzip
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.opf.oracles import TINY


def test_inspect_counts_and_sizes(run, answer):
    found = answer("inspect", "case9", "--convexity")
    assert [found[key] for key in ("buses", "generators", "branches", "load_mw")] == [9, 3, 9, 315]
    assert found["convexity"]["cost"] < 0
    # A dense real relaxation of order 1 has one moment for each pair of its 17 variables.
    dense = answer("inspect", "case9", "--dense", "--hierarchy", "real")["relaxation"]
    assert dense["moments"] >= 17 * 18 // 2 > found["relaxation"]["moments"]
    assert dense["memory_mb"] > found["relaxation"]["memory_mb"]
    summary = run("inspect", "case9", "--convexity").stdout
    assert all(word in summary for word in ("9 read", "moments", "MB", "reactive losses"))


def test_inspect_shows_what_cannot_be_solved(answer):
    assert "loss" in answer("inspect", TINY / "no_costs.m")["warnings"][0]
    huge = answer("inspect", "case118", "--dense", "--order", "3")
    assert huge["relaxation"] is None
    assert "too large" in huge["warnings"][0]


@pytest.mark.skipif(shutil.which("csdp") is None, reason="csdp is not installed")
@pytest.mark.parametrize(
    ("words", "value"),
    [
        (["case9", "--order", "1"], 5296.686),
        (["case14", "--objective", "loss"], 259.545),
        (["1000*x*y + 7", "--st", "x^2 + y^2 <= 2"], -993),
        (["1000*x*y + 7", "--st", "x^2 + y^2 <= 2", "--maximize"], -1007),
    ],
)
def test_csdp_finds_the_bound_in_the_users_units(run, words, value):
    run("export", *words, "-o", "x.dat-s")
    output = subprocess.check_output(["csdp", "x.dat-s"], text=True)
    values = [float(text) for text in re.findall(r"objective value: (\S+)", output)]
    assert values == pytest.approx([value, value], rel=1e-5)


def test_a_case_as_poema_has_the_same_optimum(run, answer, refusal):
    run("export", "case.m", "-o", "case.json")
    assert answer("minimize", "case.json")["value"] == pytest.approx(1800.5401, rel=1e-5)
    assert "--order" in refusal("export", "case.m", "-o", "case.json", "--order", "2")
    assert "overwrite the input" in refusal("export", "case.json", "-o", "case.json")
    assert "--dclines" in refusal("export", "case.json", "-o", "x", "--dclines")


def test_export_to_stdout(run, folder):
    run("export", "case.m", "-o", "x.dat-s")
    assert run("export", "case.m", "-o", "-").stdout == (folder / "x.dat-s").read_text()


@pytest.mark.parametrize(("source", "value"), [("case9", 5296.686), ("x^4 - 2*x^2", -1)])
def test_crosscheck(run, answer, source, value):
    found = answer("crosscheck", source)
    assert found["agree"]
    values = {backend["name"]: backend["value"] for backend in found["backends"]}
    assert [values["clarabel"], values["scs"]] == pytest.approx([value, value], rel=1e-3)
    assert "the backends agree" in run("crosscheck", source).stdout


def test_export_writes_the_format_that_the_name_asks_for(run, refusal, folder):
    run("export", "case.m", "-o", "x.cbf.gz")
    text = gzip.decompress((folder / "x.cbf.gz").read_bytes()).decode()
    assert "\nL= " in text
    assert run("export", "case.m", "-o", "-", "--format", "cbf").stdout == text
    assert "no .mat file" in refusal("export", "case.m", "-o", "x.mat")
    assert not (folder / "x.mat").exists()


def test_crosscheck_reads_an_export(run, answer, refusal):
    run("export", "case9", "-o", "x.dat-s.gz")
    found = answer("crosscheck", "x.dat-s.gz", "--backends", "clarabel", "--tolerance", "1e-7")
    (row,) = found["backends"]
    assert (found["order"], row["lower_bound"], found["verdict"]) == (None, None, "agree")
    assert row["primal_value"] == pytest.approx(5296.686, rel=1e-5)
    assert "--order does not go" in refusal("crosscheck", "x.dat-s.gz", "--order", "2")
    assert "unknown backend" in refusal("crosscheck", "x.dat-s.gz", "--backends", "scs,mosaic")
    assert ".png" in refusal("crosscheck", "x.dat-s.gz", "--profile", "p.doc")
    assert "overwrite the input" in refusal("crosscheck", "x.dat-s.gz", "--csv", "x.dat-s.gz")


def test_crosscheck_of_several_gives_a_table_and_a_profile(run, answer, folder):
    (folder / "set").mkdir()
    for value in 1, 2:
        (folder / "set" / f"{value}.dat-s").write_text(f"1\n1\n-1\n1\n0 1 1 1 {value}\n1 1 1 1 1\n")
    words = "set", "x^2 - 2*x", "--backends", "clarabel,scs", "--csv", "t.csv"
    found = answer("crosscheck", *words, "--profile", "p.svg")
    assert [check["verdict"] for check in found["checks"]] == ["agree"] * 3
    rows = list(csv.DictReader((folder / "t.csv").read_text().splitlines()))
    values = [float(row["primal_value"]) for row in rows]
    assert values == pytest.approx([1, 1, 2, 2, -1, -1], abs=1e-4)
    assert "programs solved, of 3" in (folder / "p.svg").read_text()


@pytest.mark.skipif(shutil.which("csdp") is None, reason="csdp is not installed")
@pytest.mark.parametrize(
    "flags",
    [("case9", "--order", "1"), ("case.m", "--order", "2"), ("case9", "--objective", "loss")],
)
def test_csdps_solution_gives_a_certificate_that_verifies(run, answer, flags):
    run("export", *flags, "-o", "x.dat-s")
    subprocess.run(["csdp", "x.dat-s", "x.sol"], capture_output=True)
    found = answer("solve", *flags, "--solution", "x.sol", "--certificate", "proof")
    assert found["status"] == "optimal"
    assert found["lower_bound"] == pytest.approx(answer("solve", *flags)["lower_bound"], rel=1e-5)
    run("verify", flags[0], "proof")


@pytest.mark.skipif(shutil.which("csdp") is None, reason="csdp is not installed")
def test_a_solution_of_another_program_is_refused(run, refusal):
    run("export", "case9", "-o", "x.dat-s")
    subprocess.run(["csdp", "x.dat-s", "x.sol"], capture_output=True)
    for other in ["case14"], ["case9", "--objective", "loss"], ["case9target"]:
        assert "another program" in refusal("solve", *other, "--solution", "x.sol")
    assert "--penalty" in refusal("solve", "case9", "--solution", "x.sol", "--penalty", "1")
    assert "backend" in refusal("solve", "case9", "--solution", "x.sol", "--backend", "scs")


def test_an_export_does_not_replace_its_table_of_costs(refusal):
    Path("costs").write_text("row,c1\n1,10\n2,30\n")
    assert "overwrite the input" in refusal("export", "case.m", "--costs", "costs", "-o", "costs")
