"""Differences as the unknowns of the normal equations: the same program, with more digits."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from polyopf.backends import get_backend
from polyopf.compiler import Plan, compile_problem
from polyopf.conic import ConicStatus
from polyopf.deadline import Deadline
from polyopf.model import Kind, ProblemBuilder
from polyopf.opf import load_network
from polyopf.opf.formulation import formulate
from polyopf.opf.grid import Grid
from polyopf.proofs.remainder import proven_bound

OPTIMUM = 17551.89


def ring(nominal):
    builder, names = ProblemBuilder(), list("abcd")
    z = builder.variables(names, Kind.COMPLEX, 0.5, 2, nominal)
    builder.between(z * z.conj(), np.full(4, 0.25), np.full(4, 4.0), names)
    builder.minimize((z * z[[1, 2, 3, 0]].conj()).real)
    return compile_problem(builder.build(), Plan(raised=(((0, 1, 2, 3), 2),))).emitted


def five_buses():
    problem = formulate(Grid.of(load_network("pglib_opf_case5_pjm"))).problem
    return compile_problem(problem, Plan(order=2))


def test_each_power_of_small_differences_has_unknowns_of_its_own_size():
    emitted, offsets = ring(1), np.random.default_rng(0).normal(size=(4, 2)) @ [1, 1j]
    basis = emitted.program.basis.tocsc()
    wide, narrow = (spsolve(basis, emitted.numbering.vector(1 + t * offsets)) for t in (4e-3, 2e-3))
    powers = np.round(np.log2(np.abs(wide / narrow))).astype(int)
    # Of 100 moments of degree four, 36 span the products of four differences and 36 those of three.
    # Only |z|^2 and |z|^4 stay near 1.
    assert np.bincount(powers)[[0, 3, 4]].tolist() == [8, 36, 36]


def test_an_unknown_reaches_only_moments_that_hold_its_variables():
    emitted = ring(1)
    numbering, (moment, unknown) = emitted.numbering, emitted.program.basis.nonzero()
    words = np.vstack([numbering.monomials[1:], numbering.monomials[numbering.complex]]) >> 2
    assert len(moment) > len(words)
    assert all(set(words[u]) - {0} <= set(words[m]) for m, u in zip(moment, unknown, strict=True))


@pytest.mark.parametrize("nominal", [np.nan, np.array([1, 1j, -1, -1j])])
def test_variables_that_are_not_known_to_be_near_keep_their_moments(nominal):
    assert ring(nominal).program.basis is None


def test_the_solver_answers_in_the_given_moments():
    compiled = five_buses()
    program = compiled.emitted.program
    assert program.basis is not None
    for each in (program, replace(program, basis=None, cliques=None)):
        solution = get_backend("schur").solve(each, Deadline(), 1e-7)
        value = (program.c @ solution.y + program.offset) * compiled.emitted.unit
        assert value == pytest.approx(OPTIMUM, rel=1e-4)
        bound = proven_bound(compiled.problem, compiled.certificate(solution))
        assert (1 - 1e-4) * OPTIMUM < bound < OPTIMUM + 0.01


def test_a_program_with_a_new_column_is_solved_without_the_old_structure():
    program = ring(1).program
    column = sparse.csc_array(([-1.0], ([0], [0])), (len(program.b), 1))
    wider = replace(
        program, A=sparse.hstack([program.A, column], "csc"), c=np.append(program.c, -1)
    )
    ours, theirs = (
        get_backend(name).solve(wider, Deadline(), 1e-7) for name in ("schur", "clarabel")
    )
    assert ours.status in (ConicStatus.SOLVED, ConicStatus.INACCURATE)
    assert wider.c @ ours.y == pytest.approx(wider.c @ theirs.y, rel=1e-4)
