import pytest

from polyopf import opf, wording
from polyopf.opf.verdict import NO_STEP_LEFT, finding
from polyopf.options import OpfOptions
from tests.opf.oracles import tiny


@pytest.mark.parametrize(
    ("cost", "gap", "words"),
    [
        (100, 1e-4, "globally optimal: no feasible dispatch is cheaper by more than 0.01%"),
        (100, 1.01e-4, "within 0.011% of the optimum"),
        (100, 0.3001, "within 31% of the optimum"),
        (0.01, 0.003, "within 0.003 $/h of the optimum"),  # and not within 0.3%
    ],
)
def test_only_the_default_gap_is_called_globally_optimal(cost, gap, words):
    assert finding("optimal", cost, gap, "$/h", OpfOptions(gap=0.5), None).startswith(words)
    assert wording.is_wide(gap) == words.startswith("within")


@pytest.mark.parametrize("status", ["bound_only", "failed"])
@pytest.mark.parametrize(
    ("stopped", "ending"),
    [
        ("interrupted by Ctrl-C", "(stopped: interrupted by Ctrl-C)"),
        ("the time limit was reached", "; try a longer time limit"),
        ("it is too large; try the scs backend", "try the scs backend)"),
    ],
)
def test_advice_fits_why_the_solve_stopped(status, stopped, ending):
    assert finding(status, None, None, "$/h", OpfOptions(order=1), stopped).endswith(ending)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"order": 1}, "a higher order, or none"),
        ({}, "a penalty"),
        ({"penalty": 1}, "another penalty, or none"),
    ],
)
def test_advice_fits_how_the_solve_was_run(options, advice):
    text = finding("bound_only", None, None, "$/h", OpfOptions(**options), NO_STEP_LEFT)
    assert text.endswith(f"; try {advice}")


@pytest.mark.parametrize("dense", [False, True])
def test_dense_is_blamed_only_if_it_was_given(dense):
    text = finding("failed", None, None, "$/h", OpfOptions(dense=dense), "it is too large")
    assert ("dense" in text) == dense


def test_an_ignored_dc_line_is_named_with_the_verdict():
    assert opf.solve(tiny("dc_line")).message.endswith("; ignored: dcline row 1")
    assert opf.solve(tiny("dc_line"), dclines=True).assumptions == []
