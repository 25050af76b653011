from pathlib import Path

import pytest

from polyopf import opf
from tests.opf.oracles import TINY

DISC = "--st", "x^2 + y^2 <= 2"


def test_a_case_is_verified_without_a_solver(run, answer, imported):
    solved = answer("solve", "case.m", "--certificate", "proof")
    found = answer("verify", "case.m", "proof")
    assert found["verified"]
    assert found["lower_bound"] == pytest.approx(solved["lower_bound"], rel=1e-12)
    solvers = {"clarabel", "scs", "casadi"}
    assert imported("verify", "case.m", "proof") & (solvers | {"numpy"}) == {"numpy"}
    run("minimize", "-x-y", *DISC, "--certificate", "proof")
    assert imported("verify", "-x-y", "proof", *DISC) & (solvers | {"numpy"}) == {"numpy"}


def test_a_wide_gap_is_shown_beside_the_status(run):
    """The first-order gap of this case is 5.2%."""
    solved = run("solve", "pglib_opf_case5_pjm", "--gap", 0.5, "--order", 1, "--certificate", "p")
    for done in (solved, run("verify", "pglib_opf_case5_pjm", "p")):
        assert "within 5.3% of the optimum" in done.stdout
        assert "globally" not in done.stdout


def test_a_changed_case_fails(run):
    run("solve", "case.m", "--certificate", "proof")
    opf.save_case(opf.load_network("case.m").scale_load(0.99), "case.m")
    done = run("verify", "case.m", "proof", code=1)
    assert "not feasible" in done.stdout


def test_proven_infeasibility_is_a_claim_that_holds(run, answer):
    run("solve", TINY / "infeasible.m", "--certificate", "proof", code=3)
    assert answer("verify", TINY / "infeasible.m", "proof")["status"] == "infeasible"


def test_the_certificate_brings_the_options(run, answer):
    run("solve", TINY / "no_costs.m", "--objective", "loss", "--certificate", "proof")
    assert answer("verify", TINY / "no_costs.m", "proof")["options"]["objective"] == "loss"
    run("minimize", "x + y", *DISC, "--maximize", "--certificate", "proof")
    assert answer("verify", "x + y", "proof", *DISC)["upper_bound"] == pytest.approx(2)
    wider = answer("verify", "x + y", "proof", "--st", "x^2 + y^2 <= 2.1", code=1)
    assert wider["upper_bound"] is None
    assert wider["faults"][0].endswith("differs in constraint 1")


def test_a_poema_file(run, refusal):
    run("export", "x*y", *DISC, "-o", "min.json")
    run("export", "x*y", *DISC, "--maximize", "-o", "max.json")
    run("minimize", "max.json", "--certificate", "proof")
    run("verify", "max.json", "proof")
    assert "not for a minimization" in refusal("verify", "min.json", "proof")
    assert "case file" in refusal("verify", "case.m", "proof")


def test_refusals(run, refusal):
    run("solve", "case.m", "--certificate", "proof")
    assert "does not fit" in refusal("verify", "case9", "proof")
    assert "is for a case" in refusal("verify", "x", "proof", *DISC)
    assert "overwrite the input" in refusal("verify", "case.m", "proof", "--json", "proof")
    assert "not a polyopf certificate" in refusal("verify", "proof", "case.m")
    assert "cannot be read" in refusal("verify", "case.m", "missing")
    Path("proof").write_bytes(Path("proof").read_bytes()[:-30])
    assert "cut off" in refusal("verify", "case.m", "proof")


def test_both_sides_of_the_optimum_are_shown(run, answer):
    run("minimize", "-x-y", *DISC, "--certificate", "proof")
    assert answer("verify", "-x-y", "proof", *DISC)["proven_upper_bound"] == -2
    assert "proven upper bound" in run("verify", "-x-y", "proof", *DISC).stdout
    run("solve", TINY / "two_references.m", "--certificate", "proof")
    assert "not proven: no point" in run("verify", TINY / "two_references.m", "proof").stdout
