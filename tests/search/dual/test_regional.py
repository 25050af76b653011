"""The Lagrangian test and the regional proof. Bounds are read before any cap at the cost."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, sparse

from polyopf import polynomial
from polyopf.model import Groups, Kind, ProblemBuilder
from polyopf.opf.formulation import formulate
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.network.columns import Bus, Gen
from polyopf.proofs.remainder import proven_bound
from polyopf.search.dual.forms import eliminate
from polyopf.search.dual.lagrangian import lagrangian_test
from polyopf.search.dual.regional import regional_proof
from polyopf.search.dual.regional.decoupling import coupling_factor
from polyopf.search.primal.local_solve import local_solve, solve_from
from tests.opf.hard_cases import LIGHT_LOAD_OPTIMUM, light_load, light_load_trap
from tests.opf.oracles import TABLES, pypower_case, solved
from tests.search.searches import follow, grid_search, problem_search


@pytest.mark.parametrize("name", ["case14", "case57"])
def test_the_lagrangian_test_needs_no_conic_solver(name):
    network, _, expected = solved(name)
    search = follow(grid_search(network), local_solve, lagrangian_test)
    assert search.status == "optimal"
    assert search.bound <= expected["f"] * (1 + 1e-9)
    assert search.timings.solver == 0


def test_a_region_closes_what_the_lagrangian_test_leaves():
    network, _, expected = solved("case39")
    search = follow(grid_search(network), local_solve, lagrangian_test)
    assert search.status == "feasible"
    follow(search, regional_proof)
    assert search.status == "optimal"
    assert search.bound <= expected["f"] * (1 + 1e-9)
    assert proven_bound(search.task.problem, search.proof) == search.bound


@pytest.mark.parametrize("seed", range(4))
def test_wrong_multipliers_prove_no_more_than_a_feasible_cost(seed):
    network, _, expected = solved("case39")
    search, rng = grid_search(network), np.random.default_rng(seed)
    end = search.task.local_solvers[0](search.task.starts[0], False, search.deadline)
    weights = end.weights * rng.normal(1, 10.0 ** (seed - 5), len(end.weights))
    assert search.offer_point(replace(end, weights=weights))
    follow(search, lagrangian_test, regional_proof)
    assert search.bound <= expected["f"] * (1 + 1e-9)


def test_a_dispatch_that_is_only_locally_optimal_is_not_proved():
    """Beside a larger island, the nine buses with the local optimum are few enough for a region."""
    small, trap, (large, _, best) = light_load(), light_load_trap(), solved("case57")
    tables = {name: np.array(getattr(small, name)) for name in TABLES}
    for name, numbered in (("bus", 1), ("gen", 1), ("branch", 2)):
        tables[name][:, :numbered] += 100
    both = replace(large, **{k: np.vstack([getattr(large, k), v]) for k, v in tables.items()})
    bus, gen = (np.vstack([best[name], trap[name]]).T for name in ("bus", "gen"))
    voltage = bus[Bus.VM] * np.exp(1j * np.radians(bus[Bus.VA]))
    start = Dispatch(voltage, (gen[Gen.PG] + 1j * gen[Gen.QG]) / 100)
    search = grid_search(both)
    solve_from(search, formulate(Grid.of(both)).point(start))
    follow(search, lagrangian_test, regional_proof)
    assert search.value > best["f"] + 1.1 * LIGHT_LOAD_OPTIMUM
    assert search.status == "feasible"
    assert -np.inf < search.bound <= best["f"] + LIGHT_LOAD_OPTIMUM + 0.01


def test_nothing_is_claimed_without_a_local_solution():
    search = grid_search(pypower_case("case9"))
    follow(search, lagrangian_test, regional_proof)
    assert search.status == "failed"


COUNT, SPOTS = 120, [20, 90]


def chain(tilt):
    """Springs between real variables in [-1, 1], with a tilted hump at two of them.

    Also its minimum: the rest is convex, so it is found by trying each hump at both ends.
    """
    builder, pull = ProblemBuilder(), np.random.default_rng(0).uniform(-0.3, 0.3, COUNT)
    x = builder.variables([f"x{k}" for k in range(COUNT)], Kind.REAL, -1.0, 1.0)
    stiffness = np.full(COUNT, 2.0)
    stiffness[SPOTS], pull[SPOTS] = -3.0, tilt
    builder.minimize(x * x * stiffness + x * pull)
    builder.minimize(-(x[1:] * x[:-1]))
    matrix = np.diag(stiffness) - (np.eye(COUNT, k=1) + np.eye(COUNT, k=-1)) / 2
    rest, values = np.setdiff1d(np.arange(COUNT), SPOTS), []
    for ends in ([-1, -1], [-1, 1], [1, -1], [1, 1]):
        point = np.zeros(COUNT)
        point[SPOTS] = ends
        point[rest] = -np.linalg.solve(
            matrix[np.ix_(rest, rest)], (matrix @ point + pull / 2)[rest]
        )
        assert np.abs(point).max() <= 1
        values.append(point @ matrix @ point + pull @ point)
    return builder.build(), min(values)


def chain_search(problem, side):
    search = problem_search(problem, Groups.of_variables(problem))
    solve_from(search, np.isin(np.arange(COUNT), SPOTS) * 0.95 * side)
    return search


@pytest.mark.parametrize("side", [-1, 1], ids=["global", "local"])
def test_a_real_quadratic_problem_is_proved_only_at_its_global_minimum(side):
    problem, least = chain(tilt=1.0)
    search = chain_search(problem, side)
    assert (search.value == pytest.approx(least, abs=1e-6)) == (side < 0)
    follow(search, lagrangian_test, regional_proof)
    assert -np.inf < search.bound <= least
    assert search.status == ("optimal" if side < 0 else "feasible")


def test_minimize_proves_a_large_quadratic_problem_with_no_whole_relaxation():
    problem, least = chain(tilt=1.0)
    result = polynomial.minimize_problem(problem, threads=1)
    assert (result.status, result.certified) == ("optimal", True)
    assert result.value == pytest.approx(least, abs=1e-6)
    assert result.lower_bound <= least
    assert result.rounds[0].step == "Lagrangian test"


def laplacian(rng, count):
    """Of a connected network with complex voltages: semidefinite, and zero at those voltages."""
    links = np.triu(rng.uniform(0.5, 2, (count, count)) * (rng.random((count, count)) < 0.2), 1)
    links += np.eye(count, k=1)
    links += links.T
    point = rng.uniform(0.9, 1.1, count) * np.exp(1j * rng.normal(size=count))
    return (np.diag(links.sum(axis=1)) - links) / np.outer(point.conj(), point), point


@pytest.mark.parametrize("seed", range(3))
def test_elimination_leaves_the_schur_complement(seed):
    rng = np.random.default_rng(seed)
    matrix, gone = laplacian(rng, 20)[0], rng.permutation(20) < 14
    found = eliminate(sparse.csr_array(matrix), gone, 0.25)
    shifted = matrix + np.diag(0.25 * gone)
    expected = shifted - shifted[:, gone] @ np.linalg.solve(shifted[gone][:, gone], shifted[gone])
    assert not len(found.negative)
    assert shifted - (found.factor @ found.factor.conj().T).toarray() == pytest.approx(expected)


@pytest.mark.parametrize("dents", [[4], [2, 11, 17]])
def test_there_are_as_many_negative_pivots_as_eigenvalues(dents):
    matrix = laplacian(np.random.default_rng(0), 20)[0] + np.eye(20)
    matrix[dents, dents] = -5
    found = eliminate(sparse.csr_array(matrix), np.ones(20, bool), 0.0)
    assert len(found.negative) == (np.linalg.eigvalsh(matrix) < 0).sum() == len(dents)


@pytest.mark.parametrize("sizes", [(3, 4), (1, 1), (1, 5, 2), (3, 3, 3, 3)], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_decoupling_sets_aside_all_coupling_and_nothing_at_the_point(seed, sizes):
    rng = np.random.default_rng(seed)
    matrix, point = laplacian(rng, sum(sizes))
    spot = rng.permutation(np.repeat(7 * np.arange(len(sizes)), sizes))
    apart = spot[:, None] != spot
    noise = rng.normal(size=(len(spot), len(spot), 2)) @ [1, 1j]
    matrix += (noise + noise.conj().T) * ~apart  # within a spot, the form need not be convex
    factor = coupling_factor(matrix, spot, point)
    assert np.abs(matrix * apart).max() > 0.1
    assert np.abs((matrix - factor @ factor.conj().T) * apart).max() < 1e-9
    assert linalg.norm(factor.conj().T @ point) < 1e-9


def test_spots_that_repel_cannot_be_decoupled():
    assert coupling_factor(np.ones((2, 2)), np.arange(2), np.ones(2)) is None
