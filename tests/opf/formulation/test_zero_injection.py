"""A bus with no load and no unit has `I = 0`, which takes a member from its blocks."""

from dataclasses import replace

import numpy as np
import pytest

from polyopf import opf
from polyopf.compiler import Plan, compile_problem
from polyopf.model import Relation
from polyopf.opf.formulation import formulate
from polyopf.opf.formulation.cuts import current_cuts, with_all_cuts
from polyopf.opf.grid import Grid
from polyopf.opf.network.columns import Branch, Bus
from polyopf.opf.verification import subject_of
from polyopf.proofs.files import Claims, Proof
from polyopf.proofs.verification import verify_evidence
from polyopf.search.primal.local_solve import local_solve
from tests.search.searches import follow, grid_search, relaxed

PLANS = Plan(hierarchy="complex"), Plan(hierarchy="real"), Plan(2, hierarchy="complex"), Plan(2)


def case9():
    """Buses 4, 6 and 8 are idle. Bus 4 gets a shunt, and a phase shifter beside it."""
    network = opf.load_network("case9")
    bus, branch = network.bus.copy(), network.branch.copy()
    bus[3, [Bus.GS, Bus.BS]], branch[1, [Branch.TAP, Branch.SHIFT]] = (3, 10), (1.02, 3)
    return opf.Network("idle", network.base_mva, bus, network.gen, branch, network.gencost)


def test_only_idle_buses_get_the_equality():
    constraints = with_all_cuts(formulate(Grid.of(case9()))).constraints
    labels = constraints[constraints.relation == Relation.COMPLEX_ZERO].labels
    assert labels == ("bus 4 current", "bus 6 current", "bus 8 current")


@pytest.mark.parametrize("plan", PLANS[::2] + PLANS[3:])
def test_the_moments_of_a_dispatch_meet_every_equality(plan):
    search = follow(grid_search(case9(), cuts=True), local_solve)
    compiled = compile_problem(search.root.base, plan)
    point = compiled.reformulation.reformulated_point(compiled.problem, search.point)
    program, y = compiled.emitted.program, compiled.emitted.numbering.vector(point)
    rows = (program.A[:, : len(y)] @ y + program.b)[: program.cones.zero]
    assert np.abs(rows).max() < 1e-5


@pytest.mark.parametrize("plan", PLANS)
def test_the_blocks_shrink(plan):
    formulation = formulate(Grid.of(case9()))
    with_cut, with_equality = (
        compile_problem(
            current_cuts(formulation, eliminate).added_to(formulation.problem), plan
        ).emitted.program.cones
        for eliminate in (False, True)
    )
    assert with_equality.zero > with_cut.zero
    assert with_equality.semidefinite_entries.sum() < with_cut.semidefinite_entries.sum()


@pytest.mark.parametrize("plan", PLANS)
def test_a_bound_that_uses_the_equalities_is_proven_exactly(plan):
    network, options = case9(), {"objective": "cost", "dclines": False}
    problem = with_all_cuts(formulate(Grid.of(network)))
    if plan.order > 1:
        plan = replace(plan, order=1, raised=(((0, 3, 4, 8), 2),))
    search = relaxed(problem, plan)
    used = problem.constraints.relation[search.proof.ideal_constraint]
    assert (used == Relation.COMPLEX_ZERO).sum() == 3
    cost = follow(grid_search(network), local_solve).value
    assert 0.99 * cost < search.bound <= cost
    claims = Claims("bound_only", None, search.bound, 1e-4)
    proof = Proof("opf", options, claims, np.zeros((0, 0)), search.proof)
    found = verify_evidence(subject_of(network, options), proof)
    assert found.faults == []
    assert found.lower_bound == pytest.approx(search.bound, rel=1e-9)
