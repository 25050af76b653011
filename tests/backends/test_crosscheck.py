"""Each kind of wrong answer gets its verdict and its suspect."""

import json
import os
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

from polyopf.backends import crosscheck, get_backend
from polyopf.backends.judging import dimacs_errors
from polyopf.backends.verdict import BackendRun, judge
from polyopf.conic import Cones, ConicSolution, ConicStatus
from polyopf.deadline import Deadline
from polyopf.errors import InputError
from tests.backends.programs import planted, program

PROGRAM, VALUE = planted(Cones(2, 3, (3,), (4, 3)), variables=6, offset=2.0)
INFEASIBLE = program([1], [1, -1], [-1, 0], nonnegative=2)
UNBOUNDED = program([-1], [1], [0], nonnegative=1)


class Liar:
    """Clarabel, with a function of the program and the true answer in place of that answer."""

    name = "liar"

    def __init__(self, lie):
        self.lie = lie

    def memory(self, cones):
        return 0.0

    def solve(self, program, deadline, tolerance=1e-8):
        return self.lie(program, get_backend("clarabel").solve(program, deadline, tolerance))


def wrong_value(program, true):
    """A feasible point and the true multipliers: nothing is wrong but the gap."""
    inside = get_backend("clarabel").solve(replace(program, c=0 * program.c), Deadline())
    return replace(true, y=inside.y)


def along_the_level_set(program, true):
    step = np.linalg.svd(program.c[None])[2][1]
    return replace(true, y=true.y + 100 * step)


def outside_the_cone(program, true):
    """It keeps `A'z = c` and the value."""
    kept = np.vstack([program.A.toarray().T, program.b])
    return replace(true, z=true.z + 100 * np.linalg.svd(kept)[2][-1])


def raises(error):
    def lie(*_):
        raise error

    return lie


LIES = {
    "a scaled answer": lambda p, s: replace(s, z=s.z * 1.02, y=s.y * 1.02),
    "an infeasible y": along_the_level_set,
    "z outside the cone": outside_the_cone,
    "no multipliers": lambda p, s: replace(s, z=np.zeros(len(s.z))),
    "a false ray z": lambda p, s: replace(s, status="infeasible"),
    "a false ray y": lambda p, s: replace(s, status="unbounded"),
    "infeasible, with no ray": lambda p, s: ConicSolution("infeasible", 0 * s.y, 0 * s.z, 0.0),
    "nothing at all": lambda p, s: ConicSolution("solved", 0 * s.y, 0 * s.z, 0.0),
    "overflow": lambda p, s: replace(s, y=np.full(len(s.y), 1e308)),
}
FAILURES = {
    "RuntimeError: no licence": raises(RuntimeError("no\nlicence")),
    "SystemExit: 3": lambda *_: sys.exit(3),
    "ran out of memory": raises(MemoryError()),
    "ended with code 7": lambda *_: os._exit(7),
    "shapes": lambda p, s: replace(s, y=s.y[1:]),
    "AttributeError": lambda *_: None,
    "not a valid ConicStatus": lambda p, s: replace(s, status="optimal"),
}


def test_the_six_errors_by_hand():
    # Minimize y, with y - 1 = 0, y - 2 >= 0 and [[y, 3], [3, y]] semidefinite.
    rows = program([1], [1, 1, 1, 0, 1], [-1, -2, 0, 3 * 2**0.5, 0], zero=1, nonnegative=1)
    rows = replace(rows, cones=Cones(1, 1, (), (2,)))
    errors = dimacs_errors(rows, np.array([2.0]), np.array([4, -0.5, 1, 0, 1]))
    assert errors == pytest.approx([4.5 / 2, 0.5 / 2, 1 / 4, 1 / 4, -1 / 6, 4 / 6])


def test_honest_backends_agree():
    report = crosscheck(PROGRAM, ["clarabel", "scs", Liar(lambda p, s: print("noise") or s)])
    assert (report.verdict, report.agree, report.suspects) == ("agree", True, [])
    assert [run.name for run in report.backends] == ["clarabel", "scs", "liar"]
    for run in report.backends:
        assert [run.primal_value, run.value] == pytest.approx([VALUE, VALUE], rel=1e-4)
        assert (len(run.dimacs), run.lower_bound) == (6, None)
    assert report.order is None


@pytest.mark.parametrize("problem", [INFEASIBLE, UNBOUNDED])
def test_true_rays_agree_and_a_solution_is_suspect(problem):
    assert crosscheck(problem, "clarabel,scs").verdict == "agree"
    report = crosscheck(problem, [Liar(lambda p, s: replace(s, status="solved")), "clarabel"])
    assert (report.verdict, report.suspects) == ("disagree", ["liar"])


@pytest.mark.parametrize("lie", LIES)
def test_a_lie_is_named(lie):
    report = crosscheck(PROGRAM, [Liar(LIES[lie]), "clarabel"])
    assert (report.verdict, report.agree, report.suspects) == ("disagree", False, ["liar"])
    json.dumps(report.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    ("lie", "wrong"),
    [(wrong_value, {4, 5}), (outside_the_cone, {1}), (along_the_level_set, {2, 3})],
)
def test_the_errors_say_what_is_wrong(lie, wrong):
    box = program([1, 2], [1, 0, 0, 1, -1, 0, 0, -1], [1, 1, 1, 1], nonnegative=4)
    (run,) = crosscheck(box, [Liar(lie)]).backends
    found = {place for place, error in enumerate(run.dimacs) if abs(error) > 1e-6}
    assert run.finding == "suspect"
    assert found
    assert found <= wrong


def test_two_liars_do_not_outvote_the_truth():
    liar = Liar(along_the_level_set)
    assert crosscheck(PROGRAM, [liar, liar, "clarabel"]).suspects == ["liar", "liar#2"]


def test_small_errors_do_not_excuse_another_value():
    runs = [BackendRun("near", "solved", value=1.01, dimacs=[1e-4] * 6)]
    runs += [BackendRun("best", "solved", value=1.0, dimacs=[1e-9] * 6)]
    runs += [BackendRun("modest", "inaccurate", value=1.01, dimacs=[1e-4] * 6)]
    assert [run.finding for run in judge(runs, 1e-8).backends] == ["suspect", "confirmed", "none"]


def test_an_admitted_inaccuracy_is_no_lie():
    rough = Liar(lambda p, s: replace(s, y=s.y + 1, status=ConicStatus.INACCURATE))
    report = crosscheck(PROGRAM, ["clarabel", rough])
    assert (report.verdict, report.agree, report.suspects) == ("inconclusive", False, [])


@pytest.mark.parametrize("cause", FAILURES)
def test_a_crash_gets_a_row_and_the_others_run(cause):
    report = crosscheck(PROGRAM, [Liar(FAILURES[cause]), "clarabel"])
    assert (report.verdict, report.suspects) == ("inconclusive", [])
    crashed, other = report.backends
    assert (crashed.status, other.finding) == ("failed", "confirmed")
    assert cause in crashed.message


def test_a_hang_is_ended():
    report = crosscheck(PROGRAM, [Liar(lambda *_: time.sleep(600))], time_limit=0.2)
    assert (report.verdict, report.backends[0].status) == ("inconclusive", "time_limit")


def test_a_backend_that_needs_too_much_memory_is_not_started():
    greedy = Liar(lambda *_: os._exit(1))
    greedy.memory = lambda cones: 1e18
    assert "GB of memory" in crosscheck(PROGRAM, [greedy]).backends[0].message


def test_a_plugin_that_cannot_load_gets_a_row(install):
    install({"missing": "no_such_package:Solver"})
    report = crosscheck(PROGRAM, ["missing", "clarabel"])
    assert report.verdict == "inconclusive"
    assert "no_such_package" in report.backends[0].message


def test_the_tolerance_and_the_threads_reach_the_backend():
    class Telling(Liar):
        def solve(self, program, deadline, tolerance=1e-8, hints=None):
            raise ValueError(f"{tolerance} {hints.threads} {os.environ['OMP_NUM_THREADS']}")

    report = crosscheck(PROGRAM, Telling(None), tolerance=1e-4, threads=3)
    assert (report.backends[0].message, report.threshold) == ("ValueError: 0.0001 3 3", 0.01)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"backends": ["mosaic"]}, "unknown backend 'mosaic'"),
        ({"backends": []}, "no backend"),
        ({"backends": [Liar]}, "is a class"),
        ({"backends": [3]}, "not a backend"),
        ({"tolerance": 0}, "tolerance"),
        ({"threads": 0}, "threads"),
        ({"time_limit": -1}, "time_limit"),
    ],
)
def test_wrong_settings_are_refused(keywords, cause):
    with pytest.raises(InputError, match=cause):
        crosscheck(PROGRAM, **keywords)
