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


@pytest.mark.parametrize(
    ("options", "ending"),
    [
        ({"order": 1}, "GB are free)"),
        ({"order": 2}, "GB are free; try a lower order)"),
        ({"order": 1, "dense": True}, "GB are free; try it without dense)"),
    ],
)
def test_a_lack_of_memory_blames_only_the_options_that_were_given(monkeypatch, options, ending):
    monkeypatch.setattr("polyopf.backends.resources.free_memory", lambda: 100)
    assert opf.solve("case9", **options).message.endswith(ending)


def test_an_ignored_dc_line_is_named_with_the_verdict():
    assert opf.solve(tiny("dc_line")).message.endswith("; ignored: dcline row 1")
    assert opf.solve(tiny("dc_line"), dclines=True).assumptions == []
