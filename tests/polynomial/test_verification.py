"""Certificates of polynomial problems, from Python."""

import json
from dataclasses import replace
from itertools import pairwise

import pytest
import sympy as sp

import polyopf
from polyopf.polynomial.verification import proof_of, subject_of
from polyopf.proofs.verification import verify_evidence

x, y, z = sp.symbols("x y z")
v = sp.MatrixSymbol("v", 2, 1)
PROBLEMS = {
    "two minimizers": (x * y, [x**2 + y**2 <= 1], {}),
    "no constraints": (x**4 + y**4 - 4 * x * y, [], {}),
    "terms that cancel": (((x - 100) * (x - 102)) ** 2 + x / 10**9, [x >= 90, x <= 110], {}),
    "equalities": (x * y + y * z + x * z, [sp.Eq(s**2, 1) for s in (x, y, z)], {}),
    "polytope": (-(x**2) - y**2, [x + y <= 1, x - y <= 1, 2 * x + y >= -2, y - 2 * x <= 2], {}),
    "matrix": (x + y, [polyopf.PSD(sp.Matrix([[1 - x**2, x * y], [x * y, 1 - y**2]]))], {}),
    "complex": (sp.re(z**2), [sp.Abs(z) <= 1], {"complex_variables": [z]}),
    "a vector": (v.T * v, [[sp.Eq(sp.ones(1, 2) * v, sp.Matrix([2]))], v[0] <= sp.oo], {}),
    "infeasible": (x, [x**2 + y**2 <= 1, x + y >= 2], {}),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_what_is_certified_is_verified(name, tmp_path):
    objective, constraints, keywords = PROBLEMS[name]
    result = polyopf.minimize(objective, constraints, **keywords)
    assert result.certified
    json.dumps(result.to_dict())
    result.save_certificate(tmp_path / "proof")
    found = polyopf.verify(objective, constraints, tmp_path / "proof", **keywords)
    assert (found.faults, found.status) == ([], result.status)
    assert found.lower_bound == pytest.approx(result.lower_bound)


def test_a_ball_that_is_shared_out_over_small_cliques(tmp_path):
    v = sp.symbols("v:40")
    cost = sum((a**2 - b) ** 2 - a for a, b in pairwise(v))
    ball = [sum(a**2 for a in v) <= 1]
    result = polyopf.minimize(cost, ball)
    result.save_certificate(tmp_path / "proof")
    found = polyopf.verify(cost, ball, tmp_path / "proof")
    assert (found.faults, found.status) == ([], "optimal")


def test_a_bound_that_is_not_certified_is_not_claimed():
    result = replace(polyopf.minimize(x**2), certified=False, _certificate=None)
    found = verify_evidence(subject_of(result._problem), proof_of(result))
    assert (found.verified, found.status, found.lower_bound) == (True, "feasible", None)


def test_a_real_variable_gains_nothing_from_an_imaginary_part():
    result = polyopf.minimize(x**2, [x**2 <= 1])
    proof = proof_of(result)
    forged = replace(proof, points=proof.points + 1j, claims=replace(proof.claims, value=-1.0))
    assert not verify_evidence(subject_of(result._problem), forged)
