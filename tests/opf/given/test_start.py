"""`opf.solve(start=...)`."""

import pytest

from polyopf import opf
from polyopf.report import render_report
from tests.opf.hard_cases import LIGHT_LOAD_OPTIMUM, light_load, light_load_trap
from tests.opf.oracles import pypower_case, solved


@pytest.fixture(scope="module")
def from_trap():
    return opf.solve(light_load(), start=light_load_trap())


def test_a_local_optimum_is_measured_against_the_global_one(from_trap):
    trap = light_load_trap()
    result = from_trap
    assert (result.status, result.cost) == ("optimal", pytest.approx(LIGHT_LOAD_OPTIMUM, abs=0.01))
    assert result.start["cost"] == pytest.approx(trap["f"])
    assert result.start["excess_cost"] == pytest.approx(trap["f"] - LIGHT_LOAD_OPTIMUM, abs=0.01)
    assert result.to_dict()["start"] == result.start
    assert "above the optimum" in render_report(result)


def test_the_local_solve_begins_at_the_start(from_trap):
    """With a gap so wide that any point closes it, the answer stays near the start."""
    trap = light_load_trap()
    best = from_trap
    assert opf.solve(light_load(), start=trap, gap=10).cost > 1.1 * LIGHT_LOAD_OPTIMUM
    again = opf.solve(light_load(), start=best, gap=10)
    assert again.cost == pytest.approx(best.cost)
    assert again.bus[0]["lam_p"] == pytest.approx(best.bus[0]["lam_p"], rel=1e-4)


def test_a_feasible_start_is_kept_when_there_is_no_time():
    network, _, theirs = solved("case9")
    result = opf.solve(network, start=theirs, time_limit=1e-9)
    assert (result.status, result.cost) == ("feasible", pytest.approx(theirs["f"]))


@pytest.mark.parametrize("options", [{}, {"merge": 0.058}, {"order": 1}, {"penalty": 0.1}])
def test_an_infeasible_start_is_not_the_answer(options):
    network = pypower_case("case9")
    result = opf.solve(network, start=network, **options)
    assert result.cost == pytest.approx(solved("case9")[2]["f"])
    assert not result.start["feasible"]
    assert result.start["worst"] == opf.check(network).violations[0]
