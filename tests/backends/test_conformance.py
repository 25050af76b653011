"""What every backend must do. The example package is tested through its entry point."""

import shutil
import signal
import threading
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from polyopf.backends import backend_names, get_backend
from polyopf.conic import Cones, ConicProgram, ConicStatus, Hints
from polyopf.deadline import Deadline
from polyopf.errors import InputError
from tests.backends.programs import outside_by, packed, planted, program

EXAMPLE = Path(__file__).parents[2] / "examples" / "backend"
ACCURACY = 1e-4


@pytest.fixture(params=sorted({*backend_names(), "csdp"}))
def backend(request, install, monkeypatch):
    if request.param == "csdp":
        if shutil.which("csdp") is None:
            pytest.skip("csdp is not installed")
        project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]
        install(project["entry-points"]["polyopf.backends"])
        monkeypatch.syspath_prepend(EXAMPLE)
    return get_backend(request.param)


@pytest.fixture(scope="module")
def slow():
    """A chain of badly scaled blocks, on which every solver needs seconds."""
    rng = np.random.default_rng(0)
    blocks, side, rows, width = 150, 12, 78, 20
    bands = [rng.normal(size=(rows, width)) * np.logspace(-2, 2, rows)[:, None]] * blocks
    A = sparse.block_diag(bands, "csc")
    A = sparse.csc_array(A + sparse.hstack([A[:, 7:], A[:, :7]]))
    b = np.tile(packed(np.eye(side)), blocks)
    return ConicProgram(A.T @ b, A, b, Cones(semidefinite=(side,) * blocks))


def assert_whole(solution, problem):
    assert solution.y.shape == problem.c.shape
    assert solution.z.shape == problem.b.shape
    assert np.isfinite(solution.y).all()
    assert np.isfinite(solution.z).all()


def assert_optimal(solution, problem, value):
    assert solution.status == ConicStatus.SOLVED
    assert_whole(solution, problem)
    expected = pytest.approx(value, rel=ACCURACY, abs=ACCURACY)
    assert problem.c @ solution.y + problem.offset == expected
    assert -problem.b @ solution.z + problem.offset == expected
    assert problem.A.T @ solution.z == pytest.approx(problem.c, abs=ACCURACY)
    assert outside_by(problem.A @ solution.y + problem.b, problem.cones) < ACCURACY
    assert outside_by(solution.z, problem.cones, dual=True) < ACCURACY


@pytest.mark.parametrize(
    "cones",
    [
        Cones(nonnegative=9),
        Cones(zero=2, nonnegative=7),
        Cones(second_order=(3, 1, 2, 5)),
        Cones(semidefinite=(3, 3)),
        Cones(semidefinite=(6,)),
        Cones(2, 3, (3, 4), (4, 1, 2, 5, 3)),
    ],
    ids=str,
)
def test_finds_a_planted_optimum_and_prints_nothing(backend, cones, capfd):
    problem, value = planted(cones, variables=4, offset=-2.5)
    assert_optimal(backend.solve(problem, Deadline()), problem, value)
    assert capfd.readouterr() == ("", "")


def test_threads_and_a_warm_start_change_no_answer(backend):
    problem, value = planted(Cones(2, 3, (3, 4), (4, 5)), variables=4)
    for factor in (1, 3, 0.5):
        scaled = replace(problem, c=factor * problem.c)
        solution = backend.solve(scaled, Deadline(), hints=Hints(threads=2, warm=True))
        assert_optimal(solution, scaled, factor * value)


@pytest.mark.parametrize("side", [3, 4, 7])
def test_finds_the_least_eigenvalue(backend, side):
    matrix = np.random.default_rng(side).normal(size=(side, side))
    matrix += matrix.T
    problem = program([-1], -packed(np.eye(side)), packed(matrix), semidefinite=(side,))
    assert_optimal(backend.solve(problem, Deadline()), problem, -np.linalg.eigvalsh(matrix)[0])


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (program([], [], [], 3.0), 3),
        (program([0, 0], [], []), 0),
        (program([], [], [1, 2], 3.0, nonnegative=2), 3),
        (program([1, 0], [1, 0], [-2], nonnegative=1), 2),
        (program([0], [1, -1], [0, 1], nonnegative=2), 0),
        (program([1], [1, 2], [-1, -2], zero=2), 1),
    ],
    ids=["nothing", "no rows", "no variables", "unused variable", "no cost", "dependent rows"],
)
def test_solves_degenerate_programs(backend, problem, value):
    assert_optimal(backend.solve(problem, Deadline()), problem, value)


@pytest.mark.parametrize(
    "problem",
    [
        program([1], [1, -1], [-2, 1], nonnegative=2),
        program([1], [1, 0, 1], [-2, 1, 0], zero=1, second_order=(2,)),
        program([1], packed(np.diag([1, -1, 0])), packed(1 - 2 * np.eye(3)), semidefinite=(3,)),
        program([], [], [1, -1], nonnegative=2),
        program([1], [0, 1], [0.05, 0], zero=1, nonnegative=1),
    ],
    ids=["linear", "second order", "semidefinite", "no variables", "constant equality"],
)
def test_an_infeasible_program_gives_a_ray(backend, problem):
    solution = backend.solve(problem, Deadline())
    assert solution.status == ConicStatus.INFEASIBLE
    assert_whole(solution, problem)
    assert problem.b @ solution.z < 0
    ray = solution.z / -(problem.b @ solution.z)
    assert np.abs(problem.A.T @ ray).max(initial=0) < ACCURACY
    assert outside_by(ray, problem.cones, dual=True) < ACCURACY


@pytest.mark.parametrize(
    "problem",
    [
        program([-1], [1], [0], nonnegative=1),
        program([-1], packed(np.eye(3)), packed(np.ones((3, 3))), semidefinite=(3,)),
        program([1, 1], [1, 0], [0], nonnegative=1),
        program([1], [], []),
    ],
    ids=["linear", "semidefinite", "unused variable", "no rows"],
)
def test_reports_an_unbounded_program(backend, problem):
    solution = backend.solve(problem, Deadline())
    assert solution.status == ConicStatus.UNBOUNDED
    assert_whole(solution, problem)


@pytest.mark.parametrize("seconds", [0, 0.05])
def test_stops_at_the_time_limit(backend, slow, seconds):
    solution = backend.solve(slow, Deadline().within(seconds))
    assert solution.status == ConicStatus.TIME_LIMIT
    assert_whole(solution, slow)


def test_stops_at_ctrl_c(backend, slow, capfd):
    done = threading.Event()

    def press():
        while not done.wait(0.1):
            signal.raise_signal(signal.SIGINT)

    user = threading.Thread(target=press)
    with Deadline().catching_interrupts() as deadline:
        user.start()
        try:
            solution = backend.solve(slow, deadline)
            assert deadline.interrupt.is_set()
        finally:
            done.set()
            user.join()
    assert solution.status == ConicStatus.INTERRUPTED
    assert_whole(solution, slow)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("part", ["c", "A", "b", "offset"])
def test_refuses_data_that_is_not_finite(backend, part, bad):
    problem = program([1], [1], [1], 1.0, nonnegative=1)
    with pytest.raises(InputError, match=f"program's {part} is NaN"):
        backend.solve(replace(problem, **{part: getattr(problem, part) * bad}), Deadline())


def test_refuses_cones_that_do_not_match_the_rows(backend):
    with pytest.raises(InputError, match="6 cone rows"):
        backend.solve(program([1], [1], [1], semidefinite=(3,)), Deadline())


def test_memory_grows_with_the_blocks(backend):
    small, large = (backend.memory(Cones(semidefinite=(side,))) for side in (10, 100))
    assert 0 <= backend.memory(Cones()) < small < large
