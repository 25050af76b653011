"""A certificate encloses the true optimum of a case or a study."""

import json
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from polyopf import opf
from polyopf.certify import checker
from polyopf.opf.grid import Grid
from polyopf.opf.network.columns import Branch, Bus, Gen
from polyopf.opf.verification import proof_of, subject_of
from polyopf.proofs.writing import existence_part
from tests.opf.oracles import changed, pypower_case, tiny
from tests.proofs.existence.archives import part, replace_part

RELEASED = Path(__file__).parents[2] / "data" / "released"


def verified(network, path, **options):
    opf.solve(network, gap=1, **options).save_certificate(path)
    return opf.verify(network, path)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("base", 1000), ("piecewise", 2000), ("capability_curve", 1800), ("flow_limit", None)],
)
def test_the_optimum_of_a_tiny_case_is_enclosed(name, optimum, tmp_path):
    found = verified(tiny(name), tmp_path / "proof")
    assert (found.faults, found.unproven_reason) == ([], None)
    assert found.lower_bound <= (optimum or found.value) + 1e-9
    assert found.proven_upper_bound >= (optimum or found.lower_bound)
    assert found.proven_upper_bound == pytest.approx(found.value, rel=1e-7)


@pytest.fixture(scope="module")
def shifted():
    """case9 with a phase shift and a binding angle limit, and its result."""
    network = changed(pypower_case("case9"), "branch", 0, {Branch.ANGMIN: -1, Branch.ANGMAX: 2})
    network = changed(network, "branch", 1, {Branch.SHIFT: 1.5})
    return network, opf.solve(network, gap=1)


def test_the_lone_checker_reports_both_sides(shifted, tmp_path):
    network, result = shifted
    result.save_certificate(path := tmp_path / "proof")
    command = [sys.executable, "-I", "-S", checker.__file__, path]
    alone = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert alone["proven_upper_bound"] == opf.verify(network, path).proven_upper_bound
    assert alone["lower_bound"] < alone["proven_upper_bound"]
    assert alone["proven_upper_bound"] == pytest.approx(result.cost, rel=1e-7)


def moved(proof):
    (real, imaginary), *rest = proof["centre"]
    return {"centre": [[str(checker.number(real) + Fraction(1, 10**12)), imaginary], *rest]}


@pytest.mark.parametrize(
    "change",
    [
        moved,
        lambda proof: {"radius": proof["radius"] * 1e6},
        lambda proof: {"radius": proof["radius"] / 1e15},
        lambda proof: {"equations": proof["equations"][1:]},
    ],
    ids=["centre", "larger radius", "smaller radius", "equations"],
)
def test_a_changed_proof_is_rejected(change, shifted, tmp_path):
    network, result = shifted
    result.save_certificate(path := tmp_path / "proof")
    proof = part(path, checker.EXISTENCE)
    replace_part(path, checker.EXISTENCE, proof | change(proof))
    for found in (opf.verify(network, path).to_dict(), checker.check_file(path)):
        assert not found["verified"]
        assert found["proven_upper_bound"] is None


@pytest.mark.parametrize(("excess_mw", "is_feasible"), [(1e-7, False), (-1e-7, True)])
def test_a_case_that_is_short_by_1e_9_per_unit_gets_no_proof(excess_mw, is_feasible):
    network = changed(tiny("base"), "gen", slice(None), {Gen.PMAX: 50})
    proof = proof_of(opf.solve(changed(network, "bus", 1, {Bus.PD: 99.99999}), gap=1))
    subject = subject_of(Grid.of(changed(network, "bus", 1, {Bus.PD: 100 + excess_mw})))
    assert ("reason" not in existence_part(subject, proof)) == is_feasible


def test_a_dented_cost_curve_counts_as_it_is(tmp_path):
    """The statement's lines pass under the point (100, 1000.004), where the optimum is."""
    costs = [[1, 0, 0, 3, 0, 0, 100, 1000.004, 200, 2000], [2, 0, 0, 2, 30, 0, 0, 0, 0, 0]]
    network = replace(tiny("base"), gencost=np.array(costs, float))
    found = verified(network, path := tmp_path / "proof")
    assert found.lower_bound < 1000.001
    assert 1000.004 <= found.proven_upper_bound < 1000.0041

    # A proof for the lines alone passes the checker, and not `verify`.
    subject = subject_of(Grid.of(network))
    subject.statement.conditions.clear()
    completed = subject.completed
    is_cost = np.array([name.endswith("cost") for name, _ in subject.statement.variables])
    subject = replace(subject, completed=lambda point: completed(point) - 0.003 * is_cost)
    replace_part(path, checker.EXISTENCE, existence_part(subject, proof_of(opf.solve(network))))
    assert checker.check_file(path)["proven_upper_bound"] < 1000.004
    found = opf.verify(network, path)
    assert found.proven_upper_bound is None
    assert "gen 1 P cost" in found.faults[0]


def test_a_capability_curve_that_no_row_states_is_a_condition():
    curve = {Gen.PC2: 200, Gen.QC1MAX: 300, Gen.QC2MAX: 200, Gen.QC1MIN: -300, Gen.QC2MIN: -300}
    statement = subject_of(Grid.of(changed(tiny("base"), "gen", 0, curve))).statement
    assert not any("curve" in label for label in statement.labels)
    assert [label for label, _ in statement.conditions] == [
        "gen 1 upper capability curve",
        "gen 1 lower capability curve",
    ]


def storage(network):
    model = opf.Model([network.scale_load(factor) for factor in (0.7, 1.1)])
    model.add_storage(5, 40, 20, 0.9, 10)
    model.limit_ramp(1, 15)
    return model


def study(change):
    def build(network):
        change(model := opf.Model(network))
        return model

    return build


STUDIES = {
    "a tap": study(lambda m: m.control_tap(1, 0.95, 1.05)),
    "a tap in steps": study(lambda m: m.control_tap(1, 0.9, 1.1, steps=7)),
    "a shifter": study(lambda m: m.control_shift(2, -1, 1)),
    "a shunt in steps": study(lambda m: m.control_shunt(5, 0, 19, steps=2)),
    "commitment": study(lambda m: m.allow_commitment([1, 2, 3])),
    "switching": study(lambda m: m.allow_switching([2, 5])),
    "switching at a leaf": lambda network: study(lambda m: m.allow_switching([3]))(
        changed(network, "branch", 1, {Branch.BR_STATUS: 0})
    ),
    "an outage": study(lambda m: m.add_outage(branch=2, redispatch_mw=0)),
    "own rows": study(lambda m: m.require(m.gen[1].p / m.bus[5].vm == 70)),
    "storage": storage,
}


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_has_a_feasible_point_at_its_cost(name, tmp_path):
    model = STUDIES[name](pypower_case("case9"))
    result = model.solve(gap=1)
    result.save_certificate(path := tmp_path / "proof")
    found = model.verify(path)
    assert (found.faults, found.unproven_reason) == ([], None)
    assert found.proven_upper_bound == pytest.approx(result.cost, rel=1e-6)


def test_a_unit_that_may_stop_pays_its_true_cost(tmp_path):
    """Its square is a variable under a secant, which a maximization would like to reach."""
    model = opf.Model(pypower_case("case9"))
    model.allow_commitment([1])
    model.require(model.gen[1].p == 100)
    model.maximize(model.cost)
    result = model.solve(gap=10)
    result.save_certificate(path := tmp_path / "proof")
    assert model.verify(path).proven_lower_bound == pytest.approx(result.cost, rel=1e-6)
    assert len(part(path, checker.EXISTENCE)["further"]) == 1


def test_references_at_an_irrational_angle_get_a_reason(tmp_path):
    """Their rows have no solution if the rounded sine and cosine are too short together."""
    found = verified(tiny("two_references"), tmp_path / "proof")
    assert found.verified
    assert found.proven_upper_bound is None
    assert "no point nearby" in found.unproven_reason


def test_an_earlier_release_has_no_such_proof():
    found = checker.check_file(RELEASED / "0.3.0" / "certificate")
    assert found["verified"]
    assert found["proven_upper_bound"] is None
    assert found["unproven_reason"] == "the certificate has no existence proof"
