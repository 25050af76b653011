"""Tightened ranges keep every point under the cutoff, and their lemmas are checked one by one."""

from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from polyopf.compiler import Plan
from polyopf.deadline import Deadline
from polyopf.errors import InputError
from polyopf.model.certificate import Lemma, Tightening
from polyopf.opf import load_network, verify
from polyopf.opf.formulation import formulate
from polyopf.opf.formulation.cuts import with_all_cuts
from polyopf.opf.grid import Grid
from polyopf.opf.verification import grid_of, subject_of
from polyopf.presolve.tightening import Tightened
from polyopf.proofs.files import Claims, Proof
from polyopf.proofs.remainder import proven_bound
from polyopf.proofs.verification import verify_evidence
from polyopf.proofs.writing import write_certificate
from polyopf.search.dual.first_order import first_order
from polyopf.search.dual.tightening import tighten_bounds
from polyopf.search.primal.ipopt import Ipopt
from polyopf.search.primal.local_solve import local_solve
from polyopf.search.relaxation import compile_relaxation, solve_program
from tests.opf.formulation.test_cuts import network_around
from tests.search.searches import follow, grid_search

CASE = "pglib_opf_case3_lmbd__api"
OPTIMUM = 11242.13  # PGLib's baseline has 1.1242e4
EXCESS = 1.002


@cache
def tightened(excess=1.0):
    """The problem, its first-order bound, and a search that tightened under a dearer cutoff."""
    search = grid_search(load_network(CASE), cuts=True, gap=excess - 1 + 5e-4)
    best = follow(search, local_solve).incumbent.best
    search.incumbent.best = replace(best, value=best.value * excess)
    first = follow(search, first_order).bound
    return search.root.base, first, follow(search, tighten_bounds)


def ranges(problem, tightening):
    state = Tightened.of(problem, tightening)
    for lemma in tightening.lemmas:
        state = state.given(lemma.factor, lemma.upper, lemma.bound)
    return state


def with_tightening(certificate, **changes):
    return replace(certificate, narrowing=replace(certificate.narrowing, **changes))


def with_lemma(certificate, number, /, **changes):
    lemmas = list(certificate.narrowing.lemmas)
    lemmas[number] = replace(lemmas[number], **changes)
    return with_tightening(certificate, lemmas=tuple(lemmas))


def evidence(certificate, bound):
    claims = Claims("bound_only", None, bound, 1e-4)
    options = {"objective": "cost", "dclines": False}
    proof = Proof("opf", options, claims, np.zeros((0, 0)), certificate)
    return subject_of(grid_of(load_network(CASE), options)), proof


def saved(path, certificate, bound):
    write_certificate(*evidence(certificate, bound), path)
    return path


@pytest.mark.parametrize("samples", [1, 2, 40])
@pytest.mark.parametrize("seed", range(3))
def test_cuts_and_cutoff_keep_the_points_that_the_ranges_hold(seed, samples):
    network, dispatches = network_around(seed, samples)
    formulation, rng = formulate(Grid.of(network)), np.random.default_rng(seed)
    problem, points = with_all_cuts(formulation), [formulation.point(d) for d in dispatches]
    dearest = max(points, key=problem.value)
    cutoff, tangents = np.array([problem.value(dearest)]), problem.squares(dearest).real
    state = Tightened.of(problem, Tightening(cutoff, tangents, point=points[0]))
    known = state.identities
    assert known.products.count > problem.identities.products.count
    values = np.array([known.factors(point).real for point in points])
    slack = rng.random((2, known.factors.count)) * rng.integers(2, size=(2, known.factors.count))
    low = np.maximum(known.low, values.min(axis=0) - 0.1 * slack[0])
    high = np.minimum(known.high, values.max(axis=0) + 0.1 * slack[1])
    assert (known.low <= values + 1e-12).all()
    assert (values <= known.high + 1e-12).all()
    added = replace(state, low=low, high=high).lemma(0, True).constraints
    added = added[len(problem.constraints) :]
    assert len(added) > known.products.count
    for point, row in zip(points, values, strict=True):
        w, p, q = row[known.members.T]
        assert w * known.products(point).real == pytest.approx(p**2 + q**2, abs=1e-9)
        sizes = abs(added.polynomials)(np.abs(point))
        # The ranges themselves come from rounded flows.
        assert (added.polynomials(point).real >= -1e-13 * sizes).all()


def test_tightening_closes_most_of_a_gap_and_stays_under_the_optimum():
    _, first, search = tightened()
    assert first < 0.995 * OPTIMUM
    assert 0.999 * OPTIMUM < search.bound <= OPTIMUM
    assert search.proof.narrowing.lemmas


@pytest.mark.parametrize(("backend", "slowdown"), [("schur", 1), ("schur", 100), ("clarabel", 100)])
def test_dual_scaling_tightens_where_the_conic_solve_is_dear(backend, slowdown, tmp_path):
    if backend == "schur":
        pytest.importorskip("numba")
    search = grid_search(load_network(CASE), cuts=True, gap=1e-3, backend=backend)
    first = follow(search, local_solve, first_order).root.relaxation
    search.build_on(search.root, replace(first, seconds=slowdown * first.seconds / 10))
    follow(search, tighten_bounds)
    is_probed = any(each.step.startswith("dual scaling") for each in search.rounds)
    assert is_probed == (backend == "schur" and slowdown > 1)
    assert 0.999 * OPTIMUM < search.bound <= OPTIMUM
    found = verify(CASE, saved(tmp_path / "proof", search.proof, search.bound))
    assert found.lower_bound == pytest.approx(search.bound, rel=1e-6)


def test_the_ranges_hold_at_other_points_under_the_cutoff():
    problem, _, search = tightened(EXCESS)
    state = ranges(problem, search.proof.narrowing)
    assert search.bound <= OPTIMUM < state.cutoff
    start = Tightened.of(problem, search.proof.narrowing)
    assert (state.high - state.low < 0.5 * (start.high - start.low)).any()
    points, factors = [search.point], state.identities.factors
    for factor in range(factors.count):
        for upper in (False, True):
            # A local solve pushes the factor as far as the cutoff allows, knowing no range.
            pushed = replace(start, cutoff=0.999 * state.cutoff).lemma(factor, upper)
            points.append(Ipopt(pushed)(search.point, False, Deadline()).point)
    points = [p for p in points if problem.violation(p) < 1e-7 and problem.value(p) <= state.cutoff]
    assert len(points) > 10
    values = np.array([factors(point).real for point in points])
    assert (values >= state.low - 1e-6).all()
    assert (values <= state.high + 1e-6).all()


def test_a_tightened_certificate_is_saved_and_verified(tmp_path):
    search = tightened()[2]
    found = verify(CASE, saved(tmp_path / "proof", search.proof, search.bound))
    assert found.faults == []
    assert found.lower_bound == pytest.approx(search.bound, rel=1e-12)
    assert not verify(load_network(CASE).scale_load(0.98), tmp_path / "proof")


def _greater_bound(certificate):
    return with_lemma(certificate, 0, bound=certificate.narrowing.lemmas[0].bound + 1e-3)


def _other_multipliers(certificate):
    own = certificate.narrowing.lemmas[0].certificate
    return with_lemma(certificate, 0, certificate=replace(own, weights=own.weights * 1.1))


def _claimed_infeasible(certificate):
    own = replace(certificate.narrowing.lemmas[0].certificate, infeasible=True)
    return with_lemma(certificate, 0, certificate=own)


FORGERIES = {
    "bound": _greater_bound,
    "multipliers": _other_multipliers,
    "infeasible": _claimed_infeasible,
    "factor": lambda c: with_lemma(c, 0, factor=c.narrowing.lemmas[0].factor + 1),
    "absent factor": lambda c: with_lemma(c, 0, factor=10**6),
    "end": lambda c: with_lemma(c, 0, upper=not c.narrowing.lemmas[0].upper),
    "higher cutoff": lambda c: with_tightening(c, cutoff=c.narrowing.cutoff * 1.1),
    "lower cutoff": lambda c: with_tightening(c, cutoff=c.narrowing.cutoff * 0.9),
    "tangents": lambda c: with_tightening(c, tangents=c.narrowing.tangents * 0.5),
    "huge tangents": lambda c: with_tightening(c, tangents=c.narrowing.tangents * 1e200),
    "point": lambda c: with_tightening(c, point=c.narrowing.point[::-1]),
    "later lemmas cited": lambda c: with_lemma(c, 0, after=1),
    "no lemmas": lambda c: with_tightening(c, lemmas=()),
    "no tightening": lambda c: replace(c, narrowing=Tightening()),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_changed_tightening_is_refused_or_proves_no_more_than_the_optimum(name):
    search = tightened()[2]
    forged = FORGERIES[name](search.proof)
    with suppress(InputError), np.errstate(all="ignore"):
        assert not proven_bound(search.root.base, forged) >= search.bound
    with suppress(InputError):
        found = verify_evidence(*evidence(forged, search.bound))
        assert found.status != "infeasible"
        assert (found.lower_bound or 0) <= OPTIMUM


def test_a_cutoff_under_the_optimum_proves_itself_and_not_infeasibility():
    problem, first, search = tightened()
    assumed = Tightening(np.array([0.5 * first]), search.proof.narrowing.tangents)
    state = Tightened.of(problem, assumed)
    empty = compile_relaxation(search, state.lemma(0, False), Plan())
    solution = solve_program(search, empty.emitted.program)
    lemma = Lemma(0, False, 1e9, empty.certificate(solution))
    assert proven_bound(state.lemma(0, False), lemma.certificate) == np.inf
    last = compile_relaxation(search, state.given(0, False, lemma.bound).problem, Plan())
    solution = solve_program(search, last.emitted.program)
    certificate = replace(last.certificate(solution), narrowing=replace(assumed, lemmas=(lemma,)))
    assert proven_bound(problem, certificate) == state.cutoff
    assert verify_evidence(*evidence(certificate, state.cutoff)).lower_bound == state.cutoff
