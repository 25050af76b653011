"""Dual scaling proves nearly what a conic solver does with all cuts, and its proofs are exact."""

import pytest

from polyopf import opf
from polyopf.backends.schur.native.loading import LOADER
from polyopf.compiler import Plan
from polyopf.deadline import Deadline
from polyopf.search.dual import all_cuts as step
from polyopf.search.dual.all_cuts import AllCuts, after_all_cuts, all_cuts
from polyopf.search.dual.cuts import wide_cuts
from polyopf.search.dual.first_order import first_order
from polyopf.search.dual.tightening import tighten_bounds
from polyopf.search.primal.local_solve import local_solve
from polyopf.search.relaxation import relax
from polyopf.workers import pool
from tests.search.searches import follow, grid_search

pytest.importorskip("numba")


@pytest.fixture(autouse=True)
def on_small_networks(monkeypatch):
    LOADER.wait(Deadline())
    monkeypatch.setattr(step, "MIN_VARIABLES", 0)


def with_point(case, **options):
    search = grid_search(opf.load_network(f"pglib_opf_case{case}"), cuts=True, **options)
    return follow(search, local_solve)


@pytest.mark.parametrize("case", ["5_pjm", "73_ieee_rts__sad", "118_ieee__api", "179_goc__api"])
def test_it_comes_near_the_conic_solvers_bound(case):
    narrow = follow(with_point(case), first_order).bound
    whole = with_point(case)
    relax(whole, whole.root, Plan(hierarchy="complex"))
    search = follow(with_point(case), all_cuts)
    assert search.bound <= whole.bound + 1e-6 * whole.value
    assert search.value - search.bound < 1.15 * (whole.value - whole.bound)
    assert search.bound > narrow or case == "5_pjm"


def test_it_closes_a_gap_and_the_proof_verifies(tmp_path):
    case = "pglib_opf_case300_ieee"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("polyopf.search.dual.regional.step._job", lambda *_, **__: None)
        result = opf.solve(case, threads=1, gap=1e-3)
    assert result.status == "optimal"
    assert result.relaxation.rounds[-1].step.startswith("dual scaling")
    result.save_certificate(tmp_path / "proof")
    assert opf.verify(case, tmp_path / "proof").status == "optimal"


@pytest.mark.parametrize("options", [{"backend": "clarabel"}, {"backend": "scs"}, {"dense": True}])
def test_a_named_solver_or_relaxation_is_respected(options):
    search = with_point("14_ieee", **options)
    assert all_cuts(search, search.root, None) is None


def test_a_solve_that_is_cut_short_still_proves_a_bound():
    search = with_point("118_ieee__api")
    job = all_cuts(search, search.root, None)
    search.deadline = Deadline(0)
    job.run()
    assert -float("inf") < search.bound < search.value


@pytest.mark.parametrize("beside", [False, True])
def test_a_step_waits_for_it_unless_it_may_run_beside(beside):
    search = follow(with_point("30_ieee"), after_all_cuts(first_order, beside), all_cuts)
    assert search.rounds[0].step.startswith("order 1" if beside else "dual scaling")


def test_the_conic_solver_stands_in_where_dual_scaling_fails(monkeypatch):
    monkeypatch.setattr(step.dual_scaling, "solve", lambda *_: None)
    search = follow(with_point("118_ieee__api"), all_cuts, after_all_cuts(first_order))
    assert search.root.relaxation.bound == search.bound < search.value


def test_the_conic_solver_gets_the_cuts_that_have_multipliers(monkeypatch):
    monkeypatch.setattr("polyopf.search.dual.cuts._FREE_SECONDS", 0.0)
    monkeypatch.setattr("polyopf.search.dual.cuts._MAX_GROWTH", 2.0)
    monkeypatch.setattr("polyopf.search.dual.cuts._MIN_GAIN", -float("inf"))
    search = follow(with_point("118_ieee__api"), all_cuts, first_order)
    omitted = search.root.relaxation.plan.omitted
    search.root.published(AllCuts).weights[list(omitted[1::2])] = 0
    wide_cuts(search, search.root, None).run()
    taken = set(omitted) - set(search.root.relaxation.plan.omitted)
    assert taken
    assert taken <= set(omitted[::2]) or taken >= set(omitted[::2])


@pytest.mark.parametrize("workers", ["fork", "spawn"])
def test_workers_share_out_the_probes(monkeypatch, caplog, workers):
    if workers == "spawn":
        monkeypatch.setenv("POLYOPF_WORKERS", workers)
    search = follow(with_point("3_lmbd__api", threads=2), all_cuts)
    before = search.root.published(AllCuts).solved.bound
    search.job_threads = 2
    with pool():
        tighten_bounds(search, search.root, None).run()
    assert search.root.tightening.lemmas
    assert before < search.bound <= search.value
    assert not [each for each in caplog.records if each.levelname == "WARNING"]
