import json

import pytest

from polyopf.opf.inspection import describe
from polyopf.opf.network.columns import Branch
from tests.opf.oracles import changed, pypower_case, tiny


def test_sums_cover_all_rows_and_islands_what_is_in_service():
    network = pypower_case("case9").take_out_branch(8, 2).take_out_generator(3)
    found = json.loads(json.dumps(describe(network), allow_nan=False))
    assert [found[key] for key in ("buses", "generators", "branches")] == [9, 3, 9]
    sums = [found[key] for key in ("base_mva", "load_mw", "load_mvar", "sum_r", "sum_x")]
    assert sums == pytest.approx([100, 315, 115, 0.1184, 0.8595])
    assert found["in_service"] == {"buses": 9, "generators": 2, "branches": 8, "dclines": 0}
    assert found["islands"] == [
        {"bus": 1, "buses": 8, "generators": 1, "load_mw": pytest.approx(315), "references": [1]},
        {"bus": 2, "buses": 1, "generators": 1, "load_mw": 0, "references": []},
    ]
    assert "no reference bus" in found["warnings"][0]


def test_low_impedance_lines_are_listed():
    found = describe(pypower_case("case9"), merge=0.06)["low_impedance"]
    assert found == {"threshold": 0.06, "branches": 2, "rows": [1, 4], "buses_after_merging": 7}


@pytest.mark.parametrize(
    ("network", "words"),
    [
        (tiny("no_costs"), "--objective loss"),
        (tiny("piecewise_nonconvex"), "not convex"),
        (changed(tiny("base"), "branch", 0, {Branch.BR_X: 0}), "branch row 1: zero impedance"),
    ],
)
def test_what_a_solve_would_refuse_is_a_warning(network, words):
    (warning,) = describe(network)["warnings"]
    assert words in warning
