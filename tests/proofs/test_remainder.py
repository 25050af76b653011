"""No certificate, however wrong, may prove more than a feasible point's cost."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from polyopf.backends import get_backend
from polyopf.compiler import Plan, compile_problem
from polyopf.deadline import Deadline
from polyopf.errors import InputError
from polyopf.model import Polynomials
from polyopf.model.certificate import Certificate, Enclosure, SumOfSquares
from polyopf.model.reformulation import Reformulation
from polyopf.polynomial import minimize_problem
from polyopf.presolve.enclosure import enclose
from polyopf.proofs.remainder import proven_bound
from polyopf.readers.expressions import parse_problem
from polyopf.search.dual.hierarchy.scaling import choose_enclosure
from tests.random_problems import random_problem


def corrupted(certificate, random):
    """Each kind of number is disturbed, by a little or a lot, half of the time."""
    size = 10.0 ** random.uniform(-12, 1)

    def noisy(values):
        noise = size * random.normal(size=values.shape) * random.integers(2)
        return values * (1 + noise) + noise * random.integers(2)

    def disturbed(stack):
        return stack.with_coefficients(noisy(stack.coefficients))

    sums, enclosure = certificate.sums, certificate.enclosure
    if random.random() < 0.1:
        sums = replace(sums, constraint=random.permutation(sums.constraint))
    right = certificate.right
    return replace(
        certificate,
        restatement=replace(certificate.restatement, scale=noisy(certificate.restatement.scale)),
        weights=noisy(certificate.weights),
        tangents=noisy(certificate.tangents),
        shares=noisy(certificate.shares),
        sums=replace(sums, roots=disturbed(sums.roots)),
        ideal=disturbed(certificate.ideal),
        infeasible=random.random() < 0.1,
        enclosure=Enclosure(noisy(enclosure.cutoff), enclosure.variables, noisy(enclosure.weights)),
        right=right[random.permutation(right.count)] if random.random() < 0.1 else right,
    )


def assert_never_above(problem, certificate, value, seed, trials):
    random = np.random.default_rng(seed)
    assert proven_bound(problem, certificate) <= value
    for _ in range(trials):
        with suppress(InputError), np.errstate(all="ignore"):
            assert proven_bound(problem, corrupted(certificate, random)) <= value


@settings(max_examples=20)
@given(
    seed=st.integers(0, 10**6),
    kinds=st.sampled_from(["real", "complex", "phase"]),
    plan=st.builds(Plan, order=st.integers(1, 2), hierarchy=st.sampled_from(["phase", "real"])),
)
def test_corrupted_certificates_of_random_problems(seed, kinds, plan):
    problem, point = random_problem(seed, kinds)
    compiled = compile_problem(problem, plan)
    certificate = compiled.certificate(get_backend().solve(compiled.emitted.program, Deadline()))
    assert np.isfinite(proven_bound(problem, certificate))
    assert_never_above(problem, certificate, problem.value(point), seed, 3)


@pytest.mark.parametrize(
    ("cost", "constraints", "optimum"),
    [
        ("(x^2 + y - 11)^2 + (x + y^2 - 7)^2", [], 0),
        ("-x^2 - 2*y^2", ["-1 <= x + y <= 1", "-1 <= x - y <= 1"], -2),
        ("x^2 + y^2", ["x*y >= 1"], 2),
        ("x + y", ["x + y >= 1"], 1),
    ],
)
def test_corrupted_tight_certificates(cost, constraints, optimum):
    problem = parse_problem(cost, constraints)
    order = int(problem.polynomials.degrees.max() > 1) + 1
    certificate = minimize_problem(problem, order=order)._certificate
    assert proven_bound(problem, certificate) > optimum - 1e-4
    assert_never_above(problem, certificate, optimum, 0, 25)


def bare(problem, **parts):
    weights = np.zeros(problem.constraints.polynomials.count)
    return replace(Certificate(Reformulation.plain(problem), weights, *np.zeros((2, 0))), **parts)


@pytest.mark.parametrize(("cross", "bound"), [(1.9, 5), (-1.9, 5), (2.1, -np.inf)])
def test_a_cross_term_is_charged_to_squares_that_can_pay(cross, bound):
    problem = parse_problem(f"x^2 + y^2 + {cross}*x*y + 5")
    x = problem.variables.polynomials
    assert proven_bound(problem, bare(problem)) == -np.inf
    assert proven_bound(problem, bare(problem, left=x[[0]], right=x[[1]])) == pytest.approx(bound)


def test_a_residual_on_a_free_variable_proves_nothing():
    problem = parse_problem("x^2 - 2*x")
    root = problem.variables.polynomials * (1 + 1e-15) - 1
    assert proven_bound(problem, bare(problem, sums=SumOfSquares.plain(root))) == -np.inf


def test_weights_cancel_only_exactly():
    for slope, bound in (("1", np.inf), ("1.000000000000001", -np.inf)):
        problem = parse_problem("x", ["x + y >= 1", f"x + {slope}*y <= 0"])
        assert proven_bound(problem, bare(problem, weights=np.ones(2), infeasible=True)) == bound


def test_a_cutoff_caps_the_bound():
    problem = parse_problem("x^2 + 5")
    assert proven_bound(problem, bare(problem, enclosure=Enclosure(np.array([1.0])))) <= 1


def test_a_polytope_is_enclosed_tightly():
    problem = parse_problem("x", ["x + 2*y <= 5", "3*x - y <= 8", "4*x + y >= -1"])
    box = enclose(problem, choose_enclosure(problem, None)).variables
    outside = np.append([-1, -5] - box.lower, box.upper - [3, 3])
    assert ((outside >= 0) & (outside < 1e-9)).all()


def test_a_certificate_of_another_problem_is_refused():
    problem = parse_problem("x^2")
    stranger = Polynomials.of_monomials(np.array([[8]], np.int32))
    with pytest.raises(InputError, match="does not fit"):
        proven_bound(problem, bare(problem, sums=SumOfSquares.plain(stranger)))
