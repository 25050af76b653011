"""A certificate is believed only as far as the case bears it out."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from polyopf import opf
from polyopf.compiler import Plan
from polyopf.errors import InputError
from polyopf.opf.formulation import formulate
from polyopf.opf.formulation.cuts import with_all_cuts
from polyopf.opf.grid import Grid
from polyopf.opf.network.columns import Branch, Cost, Gen
from polyopf.opf.verification import proof_of, subject_of
from polyopf.proofs.writing import write_certificate
from tests.opf.oracles import changed, pypower_case, tiny
from tests.proofs.evidence import verify_proof
from tests.search.searches import relaxed


@cache
def case9():
    network = pypower_case("case9")
    return network, proof_of(opf.solve(network))


def claiming(proof, **claims):
    return replace(proof, claims=replace(proof.claims, **claims))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"objective": "loss"},
        {"order": 1},
        {"order": 2},
        {"order": 2, "hierarchy": "real", "dense": True},
        {"order": 2, "minors": True},
        {"method": "moment"},
        {"penalty": 0.1},
        {"line_penalty": 0.1},
        {"backend": "scs", "order": 1},
    ],
    ids=str,
)
def test_every_kind_of_bound_is_verified(options, tmp_path):
    network = tiny("flow_limit")
    result = opf.solve(network, **options)
    result.save_certificate(tmp_path / "proof")
    assert [path.name for path in tmp_path.iterdir()] == ["proof"]
    found = opf.verify(network, tmp_path / "proof")
    assert found.faults == []
    assert found.status == result.status
    assert found.value == pytest.approx(result.cost, rel=1e-12)
    assert found.lower_bound == pytest.approx(result.lower_bound, rel=1e-12)


def test_multipliers_may_use_the_cuts():
    network, proof = case9()
    formulation = formulate(Grid.of(network))
    search = relaxed(with_all_cuts(formulation), Plan(hierarchy="complex"))
    assert len(search.proof.weights) > formulation.problem.constraints.polynomials.count
    proof = replace(claiming(proof, lower_bound=search.bound), certificate=search.proof)
    assert verify_proof(network, proof).faults == []


def test_a_merged_run_has_a_point_and_no_bound():
    network = changed(pypower_case("case9"), "branch", 0, {Branch.BR_X: 0})
    found = verify_proof(network, proof_of(opf.solve(network, merge=1e-3)))
    assert (found.verified, found.status, found.lower_bound) == (True, "feasible", None)


def test_infeasibility_is_proven_only_for_an_infeasible_case():
    network = pypower_case("case9")
    overloaded = network.scale_load(5)
    proof = proof_of(opf.solve(overloaded))
    found = verify_proof(overloaded, proof)
    assert (found.verified, found.status) == (True, "infeasible")
    assert "do not prove" in verify_proof(network, proof).faults[0]


@pytest.mark.parametrize(
    ("claims", "fault"),
    [
        ({"lower_bound": 5297.0}, "prove only 5296.6"),
        ({"value": 5296.68}, "value is 5296.686"),
        ({"gap": -1.0}, "the gap is"),
    ],
)
def test_a_claim_that_is_not_reached_is_named(claims, fault):
    network, proof = case9()
    found = verify_proof(network, claiming(proof, **claims))
    assert not found
    assert fault in found.faults[0]


def test_a_bound_needs_multipliers():
    network, proof = case9()
    assert "no bound" in verify_proof(network, replace(proof, certificate=None)).faults[0]


def test_a_moved_point_is_not_feasible():
    network, proof = case9()
    points = proof.points.copy()
    points[0, 4] *= 1 + 1e-5
    found = verify_proof(network, replace(proof, points=points))
    assert "not feasible" in found.faults[0]
    assert found.status == "bound_only"


@pytest.mark.parametrize("seed", range(8))
def test_changed_multipliers_prove_less(seed):
    network, proof = case9()
    rng, certificate = np.random.default_rng(seed), proof.certificate
    noise = rng.normal(size=len(certificate.weights)) * 10.0 ** rng.integers(-1, 6)
    forged = replace(certificate, weights=certificate.weights + noise)
    found = verify_proof(network, replace(proof, certificate=forged))
    assert not found
    assert found.lower_bound < proof.claims.lower_bound


def test_a_bound_is_no_proof_of_infeasibility():
    network, proof = case9()
    forged = replace(
        claiming(proof, status="infeasible", value=None, lower_bound=None),
        points=np.zeros((0, 0)),
        certificate=replace(proof.certificate, infeasible=True),
    )
    assert not verify_proof(network, forged)


def test_another_case_gives_a_weaker_bound_or_a_refusal():
    network, proof = case9()
    for other in (
        network.scale_load(0.99),
        changed(network, "gencost", 0, {Cost.COST + 1: 4.0}),
        changed(network, "gen", 1, {Gen.PMAX: 130.0}),
    ):
        found = verify_proof(other, proof)
        assert not found
        assert found.lower_bound <= opf.solve(other).cost
    with pytest.raises(InputError, match="does not fit"):
        verify_proof(pypower_case("case14"), proof)
    with pytest.raises(InputError, match="does not fit"):
        verify_proof(network.take_out_branch(4, 5), proof)


@pytest.mark.parametrize("options", [{}, {"objective": [], "dclines": False}, {"maximize": True}])
def test_unknown_options_are_refused(options, tmp_path):
    network, proof = case9()
    write_certificate(subject_of(Grid.of(network)), replace(proof, options=options), tmp_path / "p")
    with pytest.raises(InputError, match="options"):
        opf.verify(network, tmp_path / "p")
