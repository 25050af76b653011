"""Solves that follow a similar one, run side by side, or stop early."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from polyopf.backends import get_backend
from polyopf.backends.schur import cholesky, method, ordering, schedule, team
from polyopf.conic import NO_HINTS, ConicStatus, Hints
from polyopf.deadline import Deadline
from tests.backends.programs import outside_by, random_program

WARM = Hints(warm=True)


def with_other_costs(program, count):
    """Still bounded: the costs gain those of positive multipliers of the inequalities."""
    first, rng = program.cones.zero, np.random.default_rng(0)
    rows = program.A.tocsr()[first : first + program.cones.nonnegative]
    return [replace(program, c=program.c + rng.random(rows.shape[0]) @ rows) for _ in range(count)]


def with_row(program, row, constant):
    first, matrix = program.cones.zero, program.A.tocsr()
    return replace(
        program,
        A=sparse.vstack([matrix[:first], sparse.csr_array(row[None]), matrix[first:]], "csc"),
        b=np.insert(program.b, first, constant),
        cones=replace(program.cones, nonnegative=program.cones.nonnegative + 1),
    )


def alone(program, name="schur", hints=NO_HINTS):
    return get_backend(name).solve(program, Deadline(), hints=hints)


def assert_solves(solution, program):
    assert solution.status == ConicStatus.SOLVED
    value = pytest.approx(program.c @ alone(program, "clarabel").y, rel=1e-6, abs=1e-6)
    assert program.c @ solution.y == value
    assert -program.b @ solution.z == value
    assert program.A.T @ solution.z == pytest.approx(program.c, abs=1e-5)
    assert outside_by(solution.z, program.cones, dual=True) < 1e-10


def counted(monkeypatch, module, name):
    calls, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(1) or original(*given))
    return calls


@pytest.mark.parametrize("seed", range(3))
def test_other_costs_need_fewer_iterations_and_no_hint(seed):
    backend, programs = get_backend("schur"), with_other_costs(random_program(seed), 5)
    solutions = [backend.solve(program, Deadline()) for program in programs]
    for solution, program in zip(solutions, programs, strict=True):
        assert_solves(solution, program)
    assert sum(s.iterations for s in solutions) < sum(alone(p).iterations for p in programs)


def test_a_series_is_ordered_once_and_keeps_its_workspace(monkeypatch):
    orderings = counted(monkeypatch, ordering, "ordered")
    workspaces, backend = counted(monkeypatch, method, "Workspace"), get_backend("schur")
    for program in with_other_costs(random_program(0), 6):
        backend.solve(program, Deadline())
    assert (len(orderings), len(workspaces)) == (1, 2)


def test_a_matrix_that_is_changed_in_place_is_read_again():
    backend, program = get_backend("schur"), random_program(1)
    for _ in range(3):
        backend.solve(program, Deadline())
    program.A.data *= 2
    assert_solves(backend.solve(program, Deadline()), program)


@pytest.mark.parametrize(("columns", "ordered"), [([0, 1], 0), ([0, 13, -1], 1)])
def test_a_cut_keeps_the_ordering_if_it_fits(monkeypatch, columns, ordered):
    backend, program = get_backend("schur"), random_program(2, links=40)
    y, row = backend.solve(program, Deadline()).y, np.zeros(len(program.c))
    row[columns] = 1.0
    cut, orderings = (
        with_row(program, row, -row @ y - 1e-3),
        counted(monkeypatch, ordering, "ordered"),
    )
    solution = backend.solve(cut, Deadline(), hints=WARM)
    assert len(orderings) <= ordered
    assert_solves(solution, cut)
    assert solution.iterations < alone(cut).iterations


def test_a_pickled_backend_starts_warm_on_other_constants():
    backend, program = get_backend("schur"), random_program(2, links=40)
    for _ in range(2):
        backend.solve(program, Deadline())
    inside = np.random.default_rng(0).normal(size=len(program.c))
    moved = replace(program, b=1.01 * program.b + program.A @ inside / 100)
    solution = pickle.loads(pickle.dumps(backend)).solve(moved, Deadline(), hints=WARM)
    assert_solves(solution, moved)
    assert solution.iterations < alone(moved).iterations


def test_a_cut_that_leaves_nothing_gives_a_ray():
    backend, program = get_backend("schur"), random_program(0)
    backend.solve(program, Deadline())
    first = program.cones.zero
    cut = with_row(program, -program.A.toarray()[first], -program.b[first] - 1)
    solution = backend.solve(cut, Deadline(), hints=WARM)
    assert solution.status == ConicStatus.INFEASIBLE
    assert np.abs(cut.A.T @ solution.z).max() < -1e-6 * (cut.b @ solution.z)


def test_a_wrong_hint_does_no_harm():
    backend = get_backend("schur")
    for program in (random_program(0), random_program(1), random_program(2, links=9)):
        assert_solves(backend.solve(program, Deadline(), hints=WARM), program)


def test_threads_may_share_a_backend():
    backend = get_backend("schur")
    programs = [each for seed in (0, 1) for each in with_other_costs(random_program(seed), 6)]
    with ThreadPoolExecutor(3) as pool:
        solutions = list(pool.map(lambda program: backend.solve(program, Deadline()), programs))
    for solution, program in zip(solutions, programs, strict=True):
        assert_solves(solution, program)


@pytest.mark.parametrize("heavy", [0, 5e3, np.inf], ids=["all", "some", "no fronts shared"])
def test_any_number_of_threads_gives_the_same_bits(monkeypatch, heavy):
    for module in (team, schedule):
        monkeypatch.setattr(module, "GRAIN", 1e3)
    monkeypatch.setattr(cholesky, "_HEAVY", heavy)
    monkeypatch.setattr(cholesky, "_STRIPE", 8)
    program = random_program(3, width=9, links=24)
    one, three = (alone(program, hints=Hints(threads=threads)) for threads in (1, 3))
    assert_solves(three, program)
    assert np.array_equal(one.y, three.y)
    assert np.array_equal(one.z, three.z)


def test_stops_at_a_bound_that_is_enough():
    program = random_program(0)
    whole = alone(program)
    enough = program.c @ whole.y + program.offset - 1
    early = alone(program, hints=Hints(enough=enough))
    assert early.status == ConicStatus.INACCURATE
    assert early.iterations < whole.iterations
    loss = np.abs(program.A.T @ early.z - program.c) @ np.abs(whole.y)
    assert enough <= program.offset - program.b @ early.z - loss <= enough + 1


@pytest.mark.parametrize(("above", "status"), [(1, "inaccurate"), (-0.01, "solved")])
def test_stops_only_if_the_optimum_is_under_the_futile_value(above, status):
    program = random_program(0)
    whole = alone(program)
    early = alone(program, hints=Hints(futile=program.c @ whole.y + program.offset + above))
    assert early.status == status
    assert (early.iterations < whole.iterations) == (above > 0)


def test_cones_inside_other_cones_do_not_reach_the_ordering():
    cones = [[0, 1], [0, 1, 2, 3], [], [2, 3, 4], [3, 4], [2, 3, 4], [1, 4]]
    cone, column = np.array([(i, j) for i, own in enumerate(cones) for j in own]).T
    kept, columns = ordering._maximal(cone, column, len(cones), 5)
    found = [columns[kept == i].tolist() for i in np.unique(kept)]
    assert found == [[0, 1, 2, 3], [2, 3, 4], [1, 4]]
