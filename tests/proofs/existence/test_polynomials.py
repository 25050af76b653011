"""A certificate encloses the true optimum of a polynomial problem, or says why it does not."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from sympy import Eq, Max, Rational, sqrt
from sympy.abc import x, y, z

import polyopf
from polyopf.certify import checker
from polyopf.proofs.existence.finding import existence_proof
from polyopf.proofs.files import written_problem
from polyopf.proofs.statement import Statement
from polyopf.readers.symbolic import read_sympy
from tests.proofs.existence.archives import part, replace_part

n = sp.Symbol("n", integer=True)
TINY = Rational(1, 10**9)
ROOT = 2**0.5


def proven(objective, constraints, point, **options):
    """The checker's value for the proof that is found from a point; or the reason for none."""
    problem = read_sympy(objective, constraints, **options).problem
    statement = Statement.of(problem)
    values = np.zeros(len(problem.variables), complex)
    values[: len(point)] = point
    errors = np.zeros(len(statement.variables) - len(values))
    proof = existence_proof(statement, np.append(problem.lifts.completed(values), errors))
    if "reason" in proof:
        return proof["reason"]
    return Rational(checker.proven_value(checker.Checker(written_problem(statement)), proof))


# An objective, constraints, a minimizer in the order of the variables' names, and the minimum.
FEASIBLE = {
    "a circle": (x + y, [Eq(x**2 + y**2, 1)], [-ROOT / 2] * 2, -sqrt(2)),
    "a disc": (x + y, [x**2 + y**2 <= 1], [-ROOT / 2] * 2, -sqrt(2)),
    "irrational data": (
        x,
        [Eq(sqrt(3) * x**2, sp.pi), x >= 0],
        [1.34677369],
        sqrt(sp.pi / sqrt(3)),
    ),
    "equal irrational bounds": (x, [x >= sqrt(2), x <= sqrt(2)], [ROOT], sqrt(2)),
    "opposite inequalities": (x, [x**2 <= 2, 3 * x**2 >= 6], [-ROOT], -sqrt(2)),
    "a repeated equation": (x, [Eq(x**2, 2), Eq(5 * x**2, 10)], [-ROOT], -sqrt(2)),
    "a sum of equations": (
        x + y,
        [Eq(x**2, 2), Eq(y**2, 3), Eq(x**2 + y**2, 5)],
        [-ROOT, -(3**0.5)],
        -sqrt(2) - sqrt(3),
    ),
    "three inequalities with no interior": (
        x,
        [x >= y, y >= z, z >= x, x**2 <= 2],
        [-ROOT] * 3,
        -sqrt(2),
    ),
    "more active rows than variables": (x, [x**2 <= 2, x**3 >= -2 * sqrt(2)], [-ROOT], -sqrt(2)),
    "a vanishing gradient": (x + y, [y**2 <= 0, x**2 <= 2], [-ROOT, 0], -sqrt(2)),
    "complementarity": (
        x + y + z,
        [Eq(x * y, 0), x >= 0, y >= 0, z**2 <= 2],
        [0, 0, -ROOT],
        -sqrt(2),
    ),
    "an integer": (n + x, [2 * n >= 3, x**2 <= n], [2, -ROOT], 2 - sqrt(2)),
    "a quotient": (x + 2 / x, [x >= 1], [ROOT], 2 * sqrt(2)),
    "a maximum": (Max(x, 2 / x), [x >= 1], [ROOT], sqrt(2)),
    "a concave absolute value": (-abs(x), [x**2 <= 2], [ROOT], -sqrt(2)),
    "a power": (-(x ** Rational(2, 7)), [x <= 2], [2], -(2 ** Rational(2, 7))),
    "a norm of irrational weights": (
        sqrt(2 * x**2 + 3 * y**2),
        [x + y >= 1],
        [0.6, 0.4],
        sqrt(Rational(6, 5)),
    ),
    "a matrix with a double eigenvalue": (
        x,
        [polyopf.PSD(sp.Matrix([[x, y, 0], [y, x, z], [0, z, x]]) - sqrt(2) * sp.eye(3))],
        [ROOT, 0, 0],
        sqrt(2),
    ),
    "large numbers": (x, [Eq(x**2, 2 * 10**14), x >= 0], [ROOT * 1e7], sqrt(2) * 10**7),
}


@pytest.mark.parametrize("name", FEASIBLE)
@pytest.mark.parametrize("seed", range(2))
def test_a_point_that_is_nearly_feasible_gives_a_value_just_above_the_minimum(name, seed):
    objective, constraints, point, minimum = FEASIBLE[name]
    noise = np.random.default_rng(seed).uniform(-1e-8, 1e-8, len(point))
    value = proven(objective, constraints, point + noise)
    assert not isinstance(value, str), value
    assert 0 <= (value - minimum).evalf(50) <= 1e-7 * max(abs(minimum), 1)


def test_a_complex_variable():
    value = proven(sp.re(z), [Eq(z * z.conjugate(), 2)], [-ROOT + 1e-8j], complex_variables=[z])
    assert 0 < (value + sqrt(2)).evalf(50) < 1e-12


def test_a_root_at_zero_where_it_is_infinitely_steep():
    value = proven(sqrt(x) + y, [y**2 <= 2], [0, -ROOT])
    assert 0 < (value + sqrt(2)).evalf(50) < 1e-7


def test_an_equation_in_errors_alone_implies_no_other():
    """The root is solved for, and its definition then says `sqrt(5)^2 = 5` of rounded digits."""
    small = Rational(1, 10**5)
    constraints = [
        Eq(sqrt(4 * x**2 + 1), sqrt(5)),
        sqrt((3 * y**2 * x + 3 * z) ** 2 + 1) >= sqrt(1 + 9 * small**2),
        x * y * z - y * z + z <= small,
    ]
    value = proven(x, constraints, [-1, 0, 1e-5])
    assert isinstance(value, str) or value >= -1


def test_the_reciprocal_of_a_large_number():
    constraints = [Eq((x + y) / (x**2 + 1), Rational(10001, 10**8 + 1)), y**2 <= 2, x >= 10**4]
    assert 0 <= proven(x, constraints, [1e4 + 1e-6, 1 + 1e-7]) - 10**4 < 1e-3


def test_a_simple_minimizer_gives_the_minimum_itself():
    assert proven(x + y, [3 * x >= 1, y**2 <= 1], [1 / 3 - 1e-8, -1 - 1e-8]) == Rational(-2, 3)


INFEASIBLE = {
    "crossed bounds": ([x >= 1 + TINY, x <= 1], [1]),
    "two equations": ([Eq(x**2, 2), Eq(x**2, 2 + TINY)], [ROOT]),
    "a negative square": ([Eq(x**2 + TINY, 0)], [1e-7]),
    "a line beside a disc": ([x**2 + y**2 <= 1, x + y >= sqrt(2) + TINY], [ROOT / 2] * 2),
    "a line beside a circle": ([Eq(x**2 + y**2, 1), Eq(x + y, sqrt(2) + TINY)], [ROOT / 2] * 2),
    "no integer": ([Eq(n, x), Eq(x, 1 + TINY)], [1, 1]),
    "a matrix": ([polyopf.PSD(sp.Matrix([[x, 1], [1, 1]])), x <= 1 - TINY], [1]),
    "a root": ([sqrt(x) >= 1 + TINY, x <= 1], [1]),
    "an absolute value": ([Eq(abs(x), 1 + TINY), x**2 <= 1], [1]),
}


@pytest.mark.parametrize("name", INFEASIBLE)
def test_a_problem_that_is_infeasible_by_1e_9_gets_a_reason_and_no_value(name):
    assert isinstance(proven(x, *INFEASIBLE[name]), str)


def test_a_maximum_is_enclosed(tmp_path):
    problem = x + y, [Eq(x**2 + y**2, 1)]
    polyopf.maximize(*problem).save_certificate(path := tmp_path / "proof")
    found = polyopf.verify(*problem, path)
    assert (found.faults, found.proven_upper_bound, found.unproven_reason) == ([], None, None)
    assert 2 - 1e-7 < Fraction(found.proven_lower_bound) ** 2 < 2


def test_a_constraint_for_all_values_gets_no_proven_value(tmp_path):
    problem = y, [polyopf.ForAll([x], x**4 + y * x**2 + 1 >= 0)]
    polyopf.minimize(*problem).save_certificate(path := tmp_path / "proof")
    assert "ForAll" in checker.check_file(path)["unproven_reason"]

    # A point of the sampled problem proves nothing about the user's.
    fields = "substitutions", "further", "squared", "equations", "multiples"
    forged = {"centre": [5], "radius": 1e-9} | {name: [] for name in fields}
    replace_part(path, checker.EXISTENCE, forged)
    assert checker.check_file(path)["proven_upper_bound"] == pytest.approx(5)
    found = polyopf.verify(*problem, path)
    assert found.proven_upper_bound is None
    assert "ForAll" in found.unproven_reason


def test_an_error_variable_cannot_be_chosen_by_renaming_it(tmp_path):
    problem = x, [x >= sqrt(2)]
    polyopf.minimize(*problem).save_certificate(path := tmp_path / "proof")
    stated = part(path, "problem.json")
    stated["variables"][1][0] = "free"
    replace_part(path, "problem.json", stated)
    constant = next(c for c, *word in stated["constraints"][0][2][0] if not word)
    images = [[1, [[str(-checker.number(constant))]]], [2, []]]
    replace_part(path, checker.EXISTENCE, part(path, checker.EXISTENCE) | {"substitutions": images})
    assert checker.check_file(path)["verified"]
    found = polyopf.verify(*problem, path)
    assert found.proven_upper_bound is None
    assert not found


def test_a_reason_from_a_file_is_one_short_line(tmp_path):
    polyopf.minimize(x**2).save_certificate(path := tmp_path / "proof")
    replace_part(path, checker.EXISTENCE, {"reason": "\x1b[2J\n" * 1000})
    reason = polyopf.verify(x**2, [], path).unproven_reason
    assert reason.isprintable()
    assert len(reason) < 1000
