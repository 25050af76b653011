import numpy as np
import pytest

from polyopf.compiler import Plan, compile_problem
from polyopf.deadline import Deadline
from polyopf.readers.expressions import parse_problem
from polyopf.search.primal.atoms import extract, sample
from polyopf.search.primal.unboundedness import falls_below

CHAIN = parse_problem("x*y + y*z + x + y + z")
POINTS = np.array([[-1.0, 0.5, 2.0], [0.3, -0.4, 1.0], [0.8, 1.5, -0.6]])


def mixture(problem, order, points):
    compiled = compile_problem(problem, Plan(order=order))
    numbering = compiled.emitted.numbering
    return compiled, numbering.moments(np.mean([numbering.vector(p) for p in points], axis=0))


def test_atoms_are_joined_across_cliques():
    atoms = extract(*mixture(CHAIN, 2, POINTS), most=10)
    assert atoms.flat
    assert np.array(sorted(atoms.points.tolist())) == pytest.approx(POINTS)


def test_too_low_an_order_or_too_many_atoms_is_not_flat():
    assert not extract(*mixture(CHAIN, 1, POINTS), most=10).flat
    assert not extract(*mixture(CHAIN, 2, POINTS), most=2).flat


def test_symmetry_gives_the_whole_orbit():
    atoms = extract(*mixture(parse_problem("x*y"), 2, [np.array([1.0, -2.0])]), most=10)
    assert np.array(sorted(atoms.points.tolist())) == pytest.approx(np.array([[-1, 2], [1, -2]]))


def test_samples_have_the_moments():
    drawn = sample(*mixture(CHAIN, 1, POINTS), 40000, np.random.default_rng(0))
    assert drawn.mean(axis=0) == pytest.approx(POINTS.mean(axis=0), abs=0.02)
    assert np.cov(drawn.T)[1] == pytest.approx(np.cov(POINTS.T, bias=True)[1], abs=0.02)


@pytest.mark.parametrize(
    ("cost", "constraints", "falls"),
    [
        ("(y - x^2/3)^2 - x/10^12", [], True),
        ("(y - x^2/3)^2", [], False),
        ("(y - x^2)^2 + x^2*(x/10^4 - 1)^2 - 3*(x/10^4)^2 + 2*(x/10^4)^3", [], True),
        ("(0.1*x - 0.7*y)^2", [], False),
        ("y - x^2 - x/10^12", ["y >= x^2"], True),
        ("y - x^2", ["y >= x^2"], False),
    ],
)
def test_valleys_are_followed_beyond_double_precision(cost, constraints, falls):
    assert falls_below(parse_problem(cost, constraints), np.ones(2), -1e-6, Deadline()) == falls
