"""A run that is cut short returns the best so far, and says why. No test waits for a clock."""

import json
import signal
import time
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest

from polyopf import deadline
from polyopf.backends import resources
from polyopf.backends.protocol import Guarded
from polyopf.cli import outputs
from polyopf.deadline import Deadline
from polyopf.proofs import writing
from polyopf.search.primal.ipopt import Ipopt

CASE, OPTIMUM, FIRST_ORDER = "pglib_opf_case5_pjm", 17551.89, 16635.78


@pytest.fixture(params=["Ctrl-C", "time limit"])
def stop_at(request, monkeypatch, in_process):
    """At a call of a method, send a real SIGINT or put the clock on. Gives the words for that."""

    def stop():
        if request.param == "Ctrl-C":
            signal.raise_signal(signal.SIGINT)
        else:
            later = SimpleNamespace(monotonic=lambda: time.monotonic() + 1e6)
            monkeypatch.setattr(deadline, "time", later)

    def arrange(owner, name, call):
        original, calls = getattr(owner, name), count(1)

        def stopping(*given, **more):
            if next(calls) == call:
                stop()
            return original(*given, **more)

        monkeypatch.setattr(owner, name, stopping)
        return request.param

    handler = signal.getsignal(signal.SIGINT)
    yield arrange
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_stop_at_the_conic_solver_keeps_the_point(answer, run, stop_at):
    reason = stop_at(Guarded, "solve", 2)
    result = answer("solve", CASE, "--certificate", "proof")
    assert (result["status"], result["cost"]) == ("feasible", pytest.approx(OPTIMUM))
    assert reason in result["message"]
    assert result["lower_bound"] < OPTIMUM
    run("verify", CASE, "proof")


@pytest.mark.parametrize("flags", [("--method", "moment"), ("--penalty", "auto")])
def test_a_stop_in_a_later_round_keeps_the_earlier_bound(answer, run, stop_at, flags):
    reason = stop_at(Guarded, "solve", 2)
    result = answer("solve", CASE, *flags, "--certificate", "proof")
    assert result["lower_bound"] == pytest.approx(FIRST_ORDER, rel=1e-5)
    assert reason in result["message"]
    run("verify", CASE, "proof")


def test_a_stop_in_the_first_local_solve_keeps_the_merit_order(answer, stop_at):
    reason = stop_at(Ipopt, "__call__", 1)
    result = answer("solve", CASE)
    assert (result["status"], result["cost"]) == ("bound_only", None)
    assert result["lower_bound"] == pytest.approx(600 * 10 + 40 * 14 + 170 * 15 + 190 * 30)
    assert reason in result["message"]


@pytest.mark.parametrize("flags", [("--order", 1), ("--order", 1, "--penalty", 1)])
def test_a_stop_in_the_last_local_solve_is_named(answer, stop_at, flags):
    reason = stop_at(Ipopt, "__call__", 1)
    result = answer("solve", CASE, *flags)
    assert result["lower_bound"] == pytest.approx(FIRST_ORDER, rel=1e-5)
    assert reason in result["message"]


def test_a_stop_while_a_merged_answer_is_carried_back(answer, stop_at):
    reason = stop_at(Ipopt, "__init__", 2)
    result = answer("solve", "case9", "--merge", 0.058, code=1)
    assert (result["cost"], result["lower_bound"]) == (None, None)
    assert result["relaxation"]["lower_bound"] <= result["relaxation"]["cost"]
    assert reason in result["message"]


@pytest.mark.parametrize("flags", [("--order", 2, "--dense"), ("--order", 40)])
def test_a_relaxation_too_large_for_memory_is_not_started(answer, flags):
    result = answer("solve", "case118", *flags)
    assert (result["status"], result["lower_bound"]) == ("feasible", None)
    assert "too large" in result["message"]
    assert result["seconds"]["solver"] == 0


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize(("method", "solves"), [("auto", 2), ("moment", 1)])
def test_memory_that_runs_out_keeps_the_earlier_bound(answer, monkeypatch, method, solves):
    free = iter([1e10] * solves)
    monkeypatch.setattr(resources, "free_memory", lambda: next(free, 1.0))
    result = answer("solve", CASE, "--method", method)
    assert result["status"] == "feasible"
    assert FIRST_ORDER * (1 - 1e-5) < result["lower_bound"] < OPTIMUM
    assert "memory" in result["message"]


@pytest.mark.parametrize(("patience", "is_written"), [(0, False), (1000, True)])
def test_ctrl_c_gives_up_a_long_certificate_and_nothing_else(
    run, monkeypatch, patience, is_written
):
    lemmas = writing.exact_lemmas

    def interrupted(*given):
        signal.raise_signal(signal.SIGINT)
        return lemmas(*given)

    monkeypatch.setattr(writing, "exact_lemmas", interrupted)
    monkeypatch.setattr(outputs, "_PATIENCE", patience)
    done = run("solve", "case9", "--certificate", "proof", "--json", "out.json", "--save", "out.m")
    assert json.loads(Path("out.json").read_text())["status"] == "optimal"
    assert "optimal" in done.stdout
    assert Path("out.m").exists()
    assert Path("proof").exists() == is_written
    assert ("proof was not written: interrupted" in done.stderr) != is_written


def test_a_part_of_a_deadline_ends_with_the_whole():
    whole = Deadline().within(1000)
    part = whole.within(1e9)
    assert (part.end, part.expired, whole.within(0).expired) == (whole.end, False, True)
    with whole.catching_interrupts():
        signal.raise_signal(signal.SIGINT)
    assert part.expired
