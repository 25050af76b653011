"""Evidence in floating point that has not been written to a file."""

from dataclasses import replace

import numpy as np

from polyopf.backends import get_backend
from polyopf.compiler import Plan, compile_problem
from polyopf.deadline import Deadline
from polyopf.model.certificate import Tightening
from polyopf.opf.verification import grid_of, subject_of
from polyopf.polynomial import verification as polynomial
from polyopf.presolve.bounds import derive_bounds
from polyopf.presolve.enclosure import enclose
from polyopf.presolve.rlt.inequalities import Inequalities
from polyopf.proofs.boxes import Box
from polyopf.proofs.files import Claims, Proof
from polyopf.proofs.tree import Subtree, TreeProof, limits_of, within
from polyopf.proofs.verification import verify_evidence
from polyopf.search.dual.hierarchy.scaling import choose_enclosure
from tests.random_problems import random_problem


def verify_proof(network, proof):
    return verify_evidence(subject_of(grid_of(network, proof.options)), proof)


def exact_bound(subject, certificate):
    claims = Claims("bound_only", None, None, 0)
    found = verify_evidence(subject, Proof("", {}, claims, np.zeros((0, 0)), certificate))
    bound = np.inf if found.status == "infeasible" else found.lower_bound
    return -np.inf if bound is None else bound


def relaxation_certificate(problem, plan, cutoff=None):
    enclosure = choose_enclosure(problem, cutoff)
    compiled = compile_problem(derive_bounds(enclose(problem, enclosure)), plan)
    solution = get_backend("clarabel").solve(compiled.emitted.program, Deadline())
    return replace(compiled.certificate(solution), enclosure=enclosure)


def random_evidence(seed):
    """A problem's subject, a certificate with a split and cutoffs, and a feasible point."""
    problem, point = random_problem(seed, ("real", "complex", "phase")[seed % 3])
    plan, value = Plan(hierarchy=("phase", "real")[seed % 2]), float(point[0].real + 0.05)
    top = Box.whole(Inequalities(problem))
    sides = []
    for box in top.halves(0, value):
        limits = limits_of(box)
        cutoff = problem.value(point) + 1
        sides.append(
            Subtree(box, limits, relaxation_certificate(within(problem, limits), plan, cutoff))
        )
    split = Subtree(top, (), variable=0, value=value, children=tuple(sides))
    return polynomial.subject_of(problem), TreeProof(problem, Tightening(), np.inf, split), point
