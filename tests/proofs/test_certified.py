"""Whatever is reported as certified has a certificate with the same status and bound."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import polyopf
from polyopf import opf
from polyopf.certify import checker
from polyopf.model.certificate import Enclosure
from polyopf.opf.network.columns import Branch
from polyopf.polynomial import minimize_problem
from polyopf.proofs.lemmas import cuts
from polyopf.proofs.lemmas.derivation import Derivation
from polyopf.proofs.lemmas.prover import Prover, Row
from polyopf.proofs.lemmas.ranges import enclosed
from polyopf.proofs.statement import Statement
from polyopf.readers.symbolic import read_sympy
from tests.opf.formulation.test_cuts import network_around
from tests.random_problems import random_problem


def assert_written(result, path, caplog):
    assert result.certified
    with caplog.at_level(logging.WARNING, "polyopf"):
        result.save_certificate(path)
    assert "in exact arithmetic" not in caplog.text
    found = checker.check_file(path)
    assert (found["faults"], found["status"]) == ([], result.status)
    if result.status != "infeasible":
        assert found["lower_bound"] == pytest.approx(result.lower_bound, rel=1e-12, abs=1e-12)


def random_network(seed):
    """Thirty buses whose limits are barely met; or five, with very unequal impedances."""
    if seed % 2:
        return network_around(seed, (1, 2, 40)[seed % 3])[0]
    random = np.random.default_rng(seed)
    network = opf.load_network("pglib_opf_case5_pjm").scale_load(random.uniform(0.5, 1.6))
    branch = network.branch.copy()
    branch[:, [Branch.BR_R, Branch.BR_X]] *= 10 ** random.uniform(-2.5, 0.5, (len(branch), 1))
    return replace(network, branch=branch)


@pytest.mark.parametrize("seed", range(4))
def test_random_networks(seed, tmp_path, caplog):
    result = opf.solve(random_network(seed), gap=1e-3, time_limit=3, threads=1)
    assert_written(result, tmp_path / "proof", caplog)


@pytest.mark.parametrize(("easing", "is_redone"), [(cuts._EASING, False), (-1e-9, True)])
def test_cuts_are_derived_again_only_if_their_claims_fail(
    easing, is_redone, tmp_path, caplog, monkeypatch
):
    result = opf.solve("pglib_opf_case14_ieee__sad", threads=1)
    monkeypatch.setattr(cuts, "_EASING", easing)
    with caplog.at_level(logging.DEBUG, "polyopf"):
        result.save_certificate(tmp_path / "proof")
    assert ("writing the certificate again" in caplog.text) == is_redone
    found = checker.check_file(tmp_path / "proof")
    assert (found["faults"], found["status"]) == ([], "optimal")


@pytest.mark.parametrize("seed", range(6))
def test_random_problems(seed, tmp_path, caplog):
    problem, _ = random_problem(seed, ("real", "complex", "phase")[seed % 3])
    result = minimize_problem(problem, False, time_limit=3, threads=1)
    assert_written(result, tmp_path / "proof", caplog)


x, z = sp.symbols("x z")
SQUARE = z * sp.conjugate(z)
# The range of x rests on the largest value of the terms in z.
ENVELOPES = {
    "a parabola": [x**2 + SQUARE <= 4, 4 * x**2 - 3 * x <= 4 + sp.re((2 + x / 2) * z) - 3 * SQUARE],
    "a quartic": [2 * x**2 <= 2 - sp.re(z) + 3 * SQUARE - SQUARE**2],
}


@pytest.mark.parametrize("name", ENVELOPES)
def test_a_derived_range_is_proven_as_tightly(name):
    problem = read_sympy(x, ENVELOPES[name], complex_variables=[z]).problem
    known = Derivation.of_own(problem, Prover(Statement.of(problem)))
    ranged = enclosed(known, Enclosure(), lambda: Row(-1)).problem.variables
    ends = [known.prover.bound((known.letter(0),), upper)[1] for upper in (False, True)]
    assert ends[0] >= ranged.lower[0] - 1e-12
    assert ends[1] <= ranged.upper[0] + 1e-12


def test_a_point_that_is_only_nearly_feasible_keeps_its_status(tmp_path, caplog):
    result = polyopf.minimize(x, [x >= 1, x <= 1 - sp.Rational(1, 10**20)])
    assert result.status == "optimal"
    assert_written(result, tmp_path / "proof", caplog)
