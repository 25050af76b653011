"""`polyopf check`, and `polyopf solve --start`."""

from pathlib import Path

import pytest

# Bus 1 sends 50 MW over a reactance of 0.1, as PSS/E prints it.
RAW = """0, 100.0, 33, 0, 0, 60.0


1,'A',230.0,3,1,1,1,1.00000,0.0000,1.1,0.9,1.1,0.9
2,'B',230.0,1,1,1,1,0.99875,-2.8696,1.1,0.9,1.1,0.9
0 / END OF BUS DATA
2,'1',1,1,1,50.0,0.0,0,0,0,0,1,1
0 / END OF LOAD DATA
0 / END OF FIXED SHUNT DATA
1,'1',50.000,2.506,100.0,-100.0,1.0,0,100.0,0,1,0,0,1,1,100,200.0,0.0
0 / END OF GENERATOR DATA
1,2,'1',0.0,0.1,0.0,60.0,0,0,0,0,0,0,1
0 / END OF BRANCH DATA
Q
"""


def test_the_exit_code_is_the_verdict(run, answer):
    run("solve", "case.m", "--json", "r.json", "--save", "s.m")
    for words in (["case.m", "r.json"], ["case.m", "s.m"], ["s.m"]):
        found = answer("check", *words)
        assert (found["schema"], found["feasible"]) == ("polyopf.check/1", True)
        assert found["cost"] == pytest.approx(1800.5401)
    (unserved,) = answer("check", "case.m", code=1)["violations"]
    assert unserved == {
        "constraint": "bus 2 P balance",
        "by": 100,
        "unit": "MW",
        "value": -100,
        "limit": 0,
    }
    assert "bus 2 P balance" in run("check", "case.m", code=1).stdout


def test_a_psse_case_passes_to_the_digits_that_it_prints(run, answer):
    Path("grid.raw").write_text(RAW)
    assert "only 5 decimals" in run("check", "grid.raw", code=1).stderr
    assert answer("check", "grid.raw", "--tolerance", "1e-4")["cost"] is None
    Path("costs.csv").write_text("row,c1\n1,20\n")
    priced = answer("check", "grid.raw", "--tolerance", "1e-4", "--costs", "costs.csv")
    assert priced["cost"] == pytest.approx(1000)


def test_bad_input_is_refused(refusal):
    Path("cut.json").write_text('{"bus": [')
    Path("other.json").write_text("[1]")
    assert "case9: bus 3 is not in case" in refusal("check", "case.m", "case9")
    assert "cut.json: line 1, column 10" in refusal("check", "case.m", "cut.json")
    assert "neither a result" in refusal("solve", "case.m", "--start", "other.json")
    assert "no such file" in refusal("check", "case.m", "absent.json")
    assert "overwrite the input" in refusal("check", "case.m", "cut.json", "--json", "cut.json")
    assert "tolerance must be" in refusal("check", "case.m", "--tolerance", "-1")


def test_the_summary_says_what_the_start_costs_above_the_optimum(run):
    Path("local.m").write_text(
        Path("case.m").read_text().replace("\t2\t0\t0\t200", "\t2\t100\t0\t200")
    )
    text = run("solve", "case.m", "--start", "local.m").stdout
    assert "is feasible and costs 3000 $/h, 1199.46 $/h (66.6%) above the optimum" in text
    assert (
        "violates bus 2 P balance by 100 MW" in run("solve", "case.m", "--start", "case.m").stdout
    )
