import pytest

DISC = "--st", "x^2 + y^2 <= 2"


@pytest.mark.parametrize(
    ("words", "value"),
    [
        (["-x-y", *DISC], -2),
        ([*DISC, "-x - y", "--order", "2"], -2),
        (["-h^2", "--st", "-1 <= h <= 3"], -9),
        (["-q*h", "-q", "--st=-q^2 - h^2 >= -2"], -1),
        (["x^4 + y^4 - 4*x*y"], -2),
    ],
)
def test_an_expression_may_start_with_a_minus_sign(answer, words, value):
    result = answer("minimize", *words)
    assert (result["status"], result["value"]) == ("optimal", pytest.approx(value))


def test_maximize(run, answer):
    result = answer("minimize", "x*y", *DISC, "--maximize")
    assert result["upper_bound"] >= result["value"] == pytest.approx(1)
    assert len(result["minimizers"]) == 2
    summary = run("minimize", "x*y", *DISC, "--maximize").stdout
    assert "upper bound" in summary
    assert "point 2" in summary


def test_integers_and_division(run, answer, refusal):
    problem = "(n - 2.4)^2 + x + 4/x", "--st", "x >= 1", "--integer", "n"
    result = answer("minimize", *problem, "--certificate", "proof")
    assert result["minimizers"] == [pytest.approx({"n": 2, "x": 2})]
    assert answer("verify", problem[0], "proof", *problem[1:])["status"] == "optimal"
    assert "'m' is not in the problem" in refusal("minimize", "n^2", "--integer", "m")
    run("export", "(n - 2.4)^2", "-o", "file.json")
    assert answer("minimize", "file.json", "--integer", "n")["minimizers"] == [{"n": 2}]


def test_infeasible(answer):
    assert answer("minimize", "x", *DISC, "--st", "x >= 2", code=3)["status"] == "infeasible"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["sin(x)"], "not polynomial"),
        (["x", "--st"], "requires an argument"),
        (["x", "--st", "x < 1"], "constraint 1"),
        (["x^4", "--order", "1"], "below the minimum"),
        (["x^2", "--oder", "1"], "--oder"),
        (["x^2", "+", "y^2"], "extra argument"),
        (["missing.json"], "cannot be read"),
        (["missing.json", *DISC], "go with an expression"),
        (["case.m"], "polyopf solve"),
    ],
)
def test_refusals(refusal, words, cause):
    assert cause in refusal("minimize", *words)
