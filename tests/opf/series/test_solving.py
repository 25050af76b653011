"""`opf.solve_many` beside `opf.solve`, and its certificates before the exact checker."""

import json
import logging
import pickle
import signal
from dataclasses import replace

import numpy as np
import pytest

from polyopf import InputError, opf
from polyopf.opf.grid import Grid
from polyopf.opf.series.statement import CaseProblem
from polyopf.search.primal import nlpsol
from tests.opf.hard_cases import LIGHT_LOAD_OPTIMUM, light_load
from tests.opf.oracles import TINY, pypower_case, tiny


def is_first_try(result):
    return [each.step for each in result.relaxation.rounds] == ["Lagrangian test"]


def assert_solved_alike(result, tmp_path, **options):
    alone = opf.solve(result.network, **options)
    assert (result.status, result.warnings) == (alone.status, alone.warnings)
    assert result.options == alone.options
    assert result.cost == pytest.approx(alone.cost, rel=1e-6)
    if result.cost is not None:
        assert result.lower_bound <= alone.cost + 1e-6 * abs(alone.cost)
        assert opf.check(result.network, result, dclines=alone.options.dclines).feasible
    result.save_certificate(tmp_path / "proof")
    verified = opf.verify(result.network, tmp_path / "proof")
    assert (bool(verified), verified.status) == (True, result.status)
    return alone


def test_each_kind_of_change_gives_what_a_solve_of_its_own_does(tmp_path, caplog):
    base = pypower_case("case9")
    cases = [
        base,
        base.scale_load(1.2),
        base.set_load(4, 30, 10),  # this bus had no load, and so no current
        base.scale_load(0, 5),
        base.set_generator_limits(2, pmax_mw=100),
        base.set_generator_limits(2, pmin_mw=110, pmax_mw=110),
        base.set_cost(1, cost=[0.01, 2, 0]),
        base.set_branch_limits(8, 2, rate_mva=110),
        base.set_voltage_limits(vmax_pu=1.05),
        base.take_out_branch(5, 6),
        tiny("flow_limit"),
        base.scale_load(1.1),
    ]
    results = opf.solve_many(iter(cases))
    assert [result.network for result in results] == cases
    assert sum(map(is_first_try, results)) >= len(cases) - 2
    for result in results:
        alone = assert_solved_alike(result, tmp_path)
        for table in ("bus", "gen", "branch"):
            for key, column in result.arrays()[table].items():
                if key.startswith(("lam", "pg", "mu_p")):
                    assert column == pytest.approx(alone.arrays()[table][key], abs=1e-2)
    assert not [record for record in caplog.records if record.levelno > logging.INFO]


@pytest.mark.parametrize(
    "name",
    ["angle_wide", "cubic_cost", "dc_line", "infinite_limits", "isolated_bus", "piecewise"],
)
def test_unusual_equipment_under_other_loads(name, tmp_path):
    cases = [tiny(name).scale_load(factor) for factor in (1, 0.9)]
    assert_solved_alike(opf.solve_many(cases, dclines=True)[1], tmp_path, dclines=True)


def test_a_case_that_the_first_try_leaves_open_gets_the_whole_search():
    base = pypower_case("case9")
    cases = [base, base.scale_load(5), light_load(), base]
    results = opf.solve_many(cases)
    assert [each.status for each in results] == ["optimal", "infeasible", "optimal", "optimal"]
    assert results[1].diagnosis
    assert results[2].cost == pytest.approx(LIGHT_LOAD_OPTIMUM, abs=0.01)
    assert is_first_try(results[3])


def test_the_currents_of_idle_buses_prove_case118_without_a_relaxation(tmp_path):
    base = pypower_case("case118")
    result = opf.solve_many([base, base.scale_load(0.9)])[1]
    assert is_first_try(result)
    assert_solved_alike(pickle.loads(pickle.dumps(result)), tmp_path)
    json.dumps(result.to_dict(), allow_nan=False)


def test_other_loads_give_the_very_problem_that_is_stated_anew():
    base = pypower_case("case30")
    grid = Grid.of(base.scale_load(1.37).set_load(8, 0, 11))
    first = CaseProblem.of(Grid.of(base))
    changed = first.for_grid(grid)
    assert changed.cuts is first.cuts
    ours, anew = (case.problem.polynomials.collected() for case in (changed, CaseProblem.of(grid)))
    for name in ("row", "monomials", "coefficients"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(anew, name))


def test_loads_and_limits_need_no_new_local_solver(monkeypatch):
    built = []
    build = nlpsol.nlp_functions
    monkeypatch.setattr(nlpsol, "nlp_functions", lambda *given: built.append(1) or build(*given))
    base = pypower_case("case9")
    opf.solve_many([base, base.scale_load(1.1), base.set_generator_limits(2, pmax_mw=100)])
    assert len(built) == 1


def test_the_options_hold_for_each_case():
    cases = [TINY / "flow_limit.m", tiny("base")]
    assert [each.cost for each in opf.solve_many(cases, objective="loss")] == pytest.approx(
        [100] * 2
    )
    for result in opf.solve_many(cases, order=1):
        assert result.relaxation.rounds[0].step == "order 1"
    late = opf.solve_many(cases, time_limit=1e-9)
    assert [(each.status, each.options.time_limit) for each in late] == [("failed", 1e-9)] * 2


def test_bad_input_is_named_by_its_place():
    unpriced = replace(tiny("base"), gencost=None)
    for cases, keywords, cause in (
        ("case9", {}, "takes a list of cases"),
        ([tiny("base"), "absent.m"], {}, r"cases\[1\]: .*no such file"),
        ([tiny("base"), unpriced], {}, r"cases\[1\]: .*cost"),
        ([], {"gaps": 1}, "unknown option"),
    ):
        with pytest.raises(InputError, match=cause):
            opf.solve_many(cases, **keywords)
    assert opf.solve_many([]) == []


def test_ctrl_c_returns_the_results_so_far(caplog):
    class Interrupt(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith("Lagrangian test"):
                signal.raise_signal(signal.SIGINT)

    caplog.set_level("INFO", "polyopf")
    logger = logging.getLogger("polyopf")
    logger.addHandler(handler := Interrupt())
    try:
        results = opf.solve_many([pypower_case("case9")] * 3)
    finally:
        logger.removeHandler(handler)
    assert [each.status for each in results] == ["optimal"]
    assert "1 of 3 cases were solved" in caplog.text
