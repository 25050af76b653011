"""The engine checks what steps offer, in this process or in workers, and ends those that hang."""

import os
import signal
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest
from sympy.abc import x, y

import polyopf
from polyopf import opf
from polyopf.backends.protocol import Guarded
from polyopf.compiler import Plan
from polyopf.deadline import Deadline
from polyopf.readers.symbolic import read_sympy
from polyopf.search.core import Round
from polyopf.search.primal.ipopt import Ipopt
from polyopf.search.relaxation import relax
from polyopf.search.scheduler import Job, Strategy, run, side_by_side
from polyopf.search.task import LocalSolution
from tests.search.searches import follow, problem_search, relaxed

DISC = read_sympy(x * y, [x**2 + y**2 <= 1]).problem
CASE, OPTIMUM = "pglib_opf_case5_pjm", 17551.89
here_and_in_a_worker = pytest.mark.parametrize("seconds", [0.0, 10.0])


def step(action, seconds=10.0, **more):
    return lambda search, node, _: Job(lambda: action(search, node), seconds, **more)


def offer(search, *point):
    search.offer_point(LocalSolution(np.array(point, float)))


def hang(*_, **__):
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    time.sleep(1e4)


@pytest.fixture(autouse=True)
def no_worker_is_left():
    before = set(psutil.Process().children())
    yield
    assert set(psutil.Process().children()) <= before


def test_a_round_may_be_estimated_to_take_no_time():
    search = problem_search(DISC)
    run(search, Strategy(rounds=(step(lambda search, _: offer(search, 0.5, -0.5), 0.0),)))
    assert search.value == pytest.approx(-0.25)


@here_and_in_a_worker
def test_only_feasible_points_are_kept(seconds):
    def points(search, _):
        for point in [(1, -1), (np.nan, 0), (0.5, -0.5), (0.1, 0.1)]:
            offer(search, *point)

    search = follow(problem_search(DISC), step(points, seconds))
    assert (search.value, search.status) == (pytest.approx(-0.25), "feasible")


@here_and_in_a_worker
def test_a_bound_is_what_the_certificate_proves(seconds):
    true = relaxed(DISC, Plan()).proof
    false = replace(true, weights=0 * true.weights, infeasible=True)

    def bounds(search, node):
        search.offer_certificate(node, false)
        search.offer_certificate(node, true)

    search = follow(problem_search(DISC), step(bounds, seconds))
    assert -0.5 - 1e-5 < search.bound <= -0.5


def test_a_step_that_hangs_is_ended_and_keeps_what_it_offered():
    search = problem_search(DISC)
    search.deadline = Deadline().within(1.0)
    stopped = run(search, Strategy(first=(step(lambda s, _: offer(s, 0.5, -0.5) or hang()),)))
    assert search.value == pytest.approx(-0.25)
    assert "time limit" in stopped


def test_a_step_whose_process_dies_is_named_and_the_next_one_runs():
    dying = step(lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    search = problem_search(DISC)
    assert "memory" in run(search, Strategy(first=(dying, step(lambda s, _: offer(s, 0, 0), 0.0))))
    assert search.value == 0


def test_an_error_in_a_step_reaches_the_caller_and_ends_the_others():
    with pytest.raises(ZeroDivisionError):
        follow(problem_search(DISC, threads=2), step(hang), step(lambda *_: 1 / 0))


def test_steps_run_side_by_side_and_a_closed_gap_ends_them():
    def close(search, node):
        offer(search, 0.5**0.5, -(0.5**0.5))
        relax(search, node, Plan())

    search = follow(problem_search(DISC, threads=2), step(hang), step(close))
    assert search.status == "optimal"
    assert [each.step for each in search.rounds] == ["order 1"]


def test_a_parallel_step_shares_its_items_among_the_idle_threads():
    def work(items):
        for item in items:
            search.record(Round(f"{item} {os.getpid()}", -np.inf))

    search = problem_search(DISC, threads=3)
    sharing = step(lambda search, _: side_by_side(search, work, list(range(7))), parallel=True)
    run(search, Strategy(rounds=(sharing, step(lambda *_: work(["last"])))))
    items, processes = zip(*(round_.step.split() for round_ in search.rounds), strict=True)
    assert (sorted(items[:7]), items[7:]) == (list("0123456"), ("last",))
    assert len(set(processes[:7])) == 3


def test_an_untried_step_waits_for_those_with_a_better_expected_gain_for_their_time():
    order, search = [], problem_search(DISC)
    jobs = (0.1, 0.01), (0.5, 0.02), (np.inf, 0.03)
    steps = [step(lambda *_, p=p: order.append(p), seconds, expected_gain=p) for p, seconds in jobs]
    run(search, Strategy(rounds=tuple(steps)))
    assert order == [np.inf, 0.5, 0.1]


def test_a_step_with_its_own_bound_gains_by_that():
    search, turns, bounds = problem_search(DISC), [], {"idle": -1.0, "useful": -1.0}
    offer(search, 0, 0)

    def rounds(name, factor):
        def work():
            turns.append(name)
            bounds[name] *= factor
            return len(turns) < 12 or None

        return lambda *_: Job(work, 0.01, bound=lambda: bounds[name])

    run(search, Strategy(rounds=(rounds("idle", 1.0), rounds("useful", 0.5))))
    assert turns[:12] == ["idle", *["useful"] * 11]


def test_time_goes_to_the_step_that_closes_the_gap():
    search, turns = relaxed(DISC, Plan()), []
    offer(search, 0, 0)

    def rounds(name):
        def work():
            turns.append(name)
            if name == "useful":
                size = (0.25 - search.value / 2) ** 0.5
                offer(search, size, -size)
            return True

        return lambda *_: Job(work, 0.01)

    run(search, Strategy(rounds=(rounds("idle"), rounds("useful"))))
    assert search.status == "optimal"
    assert 1 <= turns.count("idle") < turns.count("useful") / 3


@pytest.mark.parametrize(
    "native", [(Guarded, "solve"), (Ipopt, "__call__")], ids=["conic", "ipopt"]
)
def test_a_native_call_that_hangs_does_not_outlast_the_limit(monkeypatch, native):
    monkeypatch.setattr("polyopf.workers.SHORT", 0.0)
    monkeypatch.setattr(*native, hang)
    result = opf.solve(CASE, time_limit=1.5, threads=2)
    assert result.lower_bound is None or result.lower_bound < OPTIMUM
    assert result.status != "optimal"
    assert "time limit" in result.message


def test_a_local_solve_that_fails_falls_back_on_another_form(monkeypatch, in_process):
    original, calls = Ipopt.__call__, []

    def failing_in_polar(solver, start, *more):
        calls.append(solver)
        return LocalSolution(start) if solver is calls[0] else original(solver, start, *more)

    monkeypatch.setattr(Ipopt, "__call__", failing_in_polar)
    result = opf.solve(CASE, gap=0.2)
    assert (result.status, result.cost) == ("optimal", pytest.approx(OPTIMUM))
    assert len(set(calls)) == 2


def test_a_seeded_run_on_one_thread_repeats():
    def trace(seed):
        cost = (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2
        result = polyopf.minimize(cost, seed=seed, threads=1, time_limit=np.inf)
        return result.minimizers, result.lower_bound, [each.step for each in result.rounds]

    assert trace(3) == trace(3)
