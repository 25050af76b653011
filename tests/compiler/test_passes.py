from dataclasses import replace
from math import comb

import numpy as np
import pytest

from polyopf.backends import get_backend
from polyopf.compiler import Plan, compile_problem
from polyopf.compiler.scaling import balanced_scales
from polyopf.deadline import Deadline
from polyopf.model import Constraints, Relation
from polyopf.model import monomials as mono
from polyopf.readers.expressions import parse_problem


def blocks(compiled, constraint=-1):
    """The bases of a constraint's blocks, with monomials spelled like `xxy`."""
    found, names = compiled.emitted.contents.blocks, compiled.reformulated.variables.names
    words = ["".join(names[v] for v in row if v >= 0) for row in mono.variables_of(found.monomials)]
    return sorted(
        sorted(words[i] for i in np.flatnonzero(found.block == j))
        for j in np.flatnonzero(found.constraint == constraint)
    )


def value(compiled):
    program = compiled.emitted.program
    solution = get_backend().solve(program, Deadline())
    return (program.c @ solution.y + program.offset) * compiled.emitted.unit


def test_sign_symmetry_splits_even_from_odd():
    compiled = compile_problem(parse_problem("x^4 + y^4 - x*y"), Plan(order=2))
    assert blocks(compiled) == [["", "xx", "xy", "yy"], ["x", "y"]]


def test_motzkins_basis_is_half_its_newton_polytope():
    problem = parse_problem("x^4*y^2 + x^2*y^4 - 3*x^2*y^2 + 1")
    compiled = compile_problem(problem, Plan(order=3, dense=True, newton=True))
    assert blocks(compiled) == [["", "xxy", "xy", "xyy"]]


def test_a_newton_basis_keeps_the_bound():
    problem = parse_problem("x^6 - 2*x^3*y + 2*y^2 - x*y + x")
    whole, small = (compile_problem(problem, Plan(order=3, newton=n)) for n in (False, True))
    assert blocks(small) == [["", "x", "xx", "xxx", "y"]]
    assert value(small) == pytest.approx(value(whole), abs=1e-5)


def test_two_valued_variables_have_multilinear_bases():
    problem = parse_problem("a*b*c*d + a + b", [f"{v}^2 == {v}" for v in "abcd"])
    compiled = compile_problem(problem, Plan(order=3, dense=True, multilinear=True, newton=True))
    (basis,) = blocks(compiled)
    assert len(basis) == sum(comb(4, k) for k in range(4))
    assert value(compiled) == pytest.approx(0, abs=1e-6)


def test_term_sparsity_grows_with_its_step_to_the_whole_bound():
    problem = parse_problem("x^4 + y^4 + z^4 + x*y*z + y - x*z", ["x^2 + y^2 + z^2 <= 1"])
    compiled = [compile_problem(problem, Plan(order=2, term_step=step)) for step in (1, 2, 9, 0)]
    sides = [max(map(len, blocks(each))) for each in compiled]
    assert sides == sorted(sides)
    assert sides[0] < sides[-1]
    values = np.array([value(each) for each in compiled])
    assert (np.diff(values) > -1e-6).all()
    assert values[2] == pytest.approx(values[3], abs=1e-6)


def test_products_close_a_concave_problem_on_a_triangle():
    problem = parse_problem("-x^2 - y^2 - 3*x*y", ["x >= 0", "y >= 0", "x + y <= 1"])
    assert value(compile_problem(problem, Plan())) < -1.3
    assert value(compile_problem(problem, Plan(products=True))) == pytest.approx(-1.25, abs=1e-6)


def test_a_ball_is_projected_onto_each_raised_clique():
    problem = parse_problem("x*y + y*z", ["x^2 + y^2 + z^2 == 1"])
    compiled = compile_problem(problem, Plan(raised=(((0, 1), 2), ((1, 2), 2)), projections=True))
    parts = compiled.reformulated.constraints
    parts = parts[np.array([label.startswith("part of") for label in parts.labels])]
    assert parts.polynomials(np.array([0.1, 0.2, 0.3])) == pytest.approx([0.95, 0.87])


def test_scales_come_from_the_coefficients():
    problem = parse_problem("(x/1024)^4 - (x/1024)^2 + (64*y)^4 - 64*y + 12345")
    assert balanced_scales(problem, np.ones(2, bool)).tolist() == [1024, 1 / 64]


def test_a_complex_equality_is_left_out():
    problem = parse_problem("x", ["x^2 <= 1", "x*y == 0", "y^2 <= 1"])
    rows = problem.constraints
    product = rows.polynomials[rows.starts[rows.equalities]]
    again = Constraints.alike(product * 1j, Relation.COMPLEX_ZERO, ("again",), redundant=True)
    both = replace(problem, constraints=Constraints.concatenate([rows, again]))
    compiled = compile_problem(both, Plan(order=2))
    assert len(rows) not in compiled.kept
    assert value(compiled) == pytest.approx(-1, abs=1e-6)
