"""`inspect`, `export` and `crosscheck`."""

import re
import shutil
import subprocess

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
