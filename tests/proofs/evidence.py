"""Evidence in floating point that has not been written to a file."""

from dataclasses import replace

import numpy as np

from polyopf.backends import get_backend
from polyopf.compiler import Plan, compile_problem
from polyopf.deadline import Deadline
from polyopf.model.certificate import Split, Tightening
from polyopf.opf.verification import subject_of
from polyopf.polynomial import verification as polynomial
from polyopf.presolve.bounds import derive_bounds
from polyopf.presolve.branching import branch
from polyopf.presolve.enclosure import enclose
from polyopf.proofs.files import Claims, Proof
from polyopf.proofs.verification import verify_evidence
from polyopf.search.dual.hierarchy.scaling import choose_enclosure
from tests.random_problems import random_problem


def verify_proof(network, proof):
    return verify_evidence(subject_of(network, proof.options), proof)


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
    sides = [branch(problem, 0, value, above) for above in (False, True)]
    certificates = (relaxation_certificate(each, plan, problem.value(point) + 1) for each in sides)
    return polynomial.subject_of(problem), Split(Tightening(), 0, value, *certificates), point
