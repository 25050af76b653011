import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

from polyopf.errors import InputError, TooLargeError
from polyopf.model import Kind, Relation
from polyopf.readers.symbolic import PSD, read_sympy, to_sympy

x, y, z = sp.symbols("x y z")
many = sp.symbols("x1:51")
TREES = st.recursive(
    st.sampled_from([x, y, z, sp.conjugate(z), sp.I, sp.Integer(-3), sp.Rational(2, 3), sp.pi]),
    lambda trees: st.one_of(
        st.builds(sp.Add, trees, trees),
        st.builds(sp.Mul, trees, trees),
        st.builds(sp.Pow, trees, st.integers(2, 3)),
    ),
    max_leaves=8,
)


def rows(*constraints, **options):
    read = read_sympy(0, constraints, **options)
    return to_sympy(read.problem.constraints.polynomials, read.symbols)


def objective(expression, **options):
    read = read_sympy(expression, **options)
    return to_sympy(read.problem.objective, read.symbols)[0]


@given(TREES, TREES)
def test_values_are_those_of_sympy(a, b):
    tree = a * (b + x) + y
    value = complex(tree.xreplace({x: 0.7, y: -1.3, z: 0.4 - 0.9 * sp.I}))
    for part, expected in ((sp.re, value.real), (sp.im, value.imag)):
        read = read_sympy(part(tree, evaluate=False), variables=[x, y, z], complex_variables=[z])
        assert read.problem.value(np.array([0.7, -1.3, 0.4 - 0.9j])) == pytest.approx(expected)


@pytest.mark.parametrize("a", [sp.Rational(1, 3), sp.sqrt(2), sp.Integer(10**20), sp.Float(0.25)])
def test_cancellation_is_exact(a):
    assert objective((x + a) ** 3 - x**3 - 3 * a * x * (x + a) - a**3 + y) == y


def test_symbols_are_in_natural_order_unless_listed():
    a, b, c = sp.symbols("x10 x2 w")
    assert read_sympy(a + b + c).symbols == (c, b, a)
    read = read_sympy(a + 2 * b, variables=[a, c, b])
    assert read.problem.variables.names == ("x10", "w", "x2")
    assert read.problem.value(np.array([1.0, 10, 100])) == 201


def test_other_usual_ways_to_write_a_polynomial():
    v, column = sp.IndexedBase("v"), sp.Matrix([x, y])
    assert read_sympy(v[10] + v[2]).symbols == (v[2], v[10])
    assert objective(column.T * column, variables=column) == x**2 + y**2
    assert objective(sp.Poly(x**2 + 1, x)) == objective(x**2.0 + 1) == x**2 + 1
    assert objective(x - 1, maximize=True) == 1 - x
    assert len(read_sympy(x, x >= 0).problem.constraints) == 1


def test_constraints_keep_their_numbers():
    given = [sp.And(x >= 0, x <= 1), sp.Eq(z, x + 2 * sp.I), y <= x]
    problem = read_sympy(x, given, complex_variables=[z]).problem
    assert problem.constraints.labels == (
        *("constraint 1", "constraint 2", "constraint 3"),
        *("constraint 1, part 2", "constraint 2, part 2"),
    )
    assert problem.constraints.relation.tolist() == [1, 0, 1, 1, 0]
    assert problem.variables.kind.tolist() == [Kind.REAL, Kind.REAL, Kind.COMPLEX]
    values = problem.constraints.polynomials(np.array([0.25, 5, 3 + 7j]))
    assert values[[1, 2, 4]] == pytest.approx([2.75, -4.75, 5])
    assert sorted(values[[0, 3]].real) == [0.25, 0.75]


def test_a_real_valued_equality_is_one_constraint():
    assert rows(sp.Eq(abs(z) ** 2, 1), complex_variables=[z]) == [z * sp.conjugate(z) - 1]


@pytest.mark.parametrize(
    "constraint",
    [
        abs(x - 1) <= y,
        y + 3 >= 2 * abs(x),
        abs(z - x) - y <= 1,
        sp.sqrt(2 * x**2 * y**4 + (y - 1) ** 2 + 3) <= x + 9,
        (x**2 + y**2) ** 0.5 <= 1,
        sp.Matrix([x, z]).norm() <= 2,
    ],
    ids=str,
)
def test_norms_have_the_slack_that_sympy_gives(constraint):
    read = read_sympy(0, [constraint], variables=[x, y, z], complex_variables=[z])
    constraints = read.problem.constraints
    assert constraints.relation.tolist() == [Relation.NORM]
    expected = (constraint.gts - constraint.lts).xreplace({x: -2, y: 3, z: 1 + 2 * sp.I})
    values = constraints.polynomials(np.array([-2, 3, 1 + 2j]))
    assert constraints.slacks(values) == pytest.approx([float(expected)])


def test_matrix_inequalities():
    assert rows(PSD(sp.Matrix([[1, x * (y + 1)], [x * y + x, y]]))) == [1, x * y + x, x * y + x, y]
    assert rows(PSD([[1, z], [sp.conjugate(z), x]]), complex_variables=z)[2] == sp.conjugate(z)
    _, above, below, _ = rows(PSD([[x, 0.1 + 0.2], [0.3, x]]))
    assert above == below


def test_assumed_signs_are_imposed():
    p, n = sp.Symbol("p", positive=True), sp.Symbol("n", nonpositive=True)
    assert rows(p >= 0, p + n <= 1) == [1, 1 - p - n, -n, p]


def test_shared_branches_are_expanded_once():
    tree = x
    for _ in range(40):
        tree = sp.Add(tree, tree, evaluate=False)
    assert objective(tree) == 2**40 * x


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (x + 2 * sp.sin(y), r"the objective: sin\(y\) is not a polynomial"),
        (x**sp.pi, r"x\*\*pi.*irrational exponent"),
        (sp.sqrt(sp.exp(x) + 1), r"exp\(x\) is not a polynomial"),
        (2**x, "variable exponent"),
        (sp.Max(x, sp.log(y)), r"log\(y\) is not a polynomial"),
        (x * sp.nan, "nan is not a finite number"),
        (x * sp.oo, "oo is not a finite number"),
        (x / 0, "zoo is not a finite number"),
        (x * 10**400, "too large for floating point"),
        (x * sp.Float("1e-400"), "outside the range"),
        (x + sp.I * y, "not real-valued"),
        (10**15 * x + sp.I * y, "not real-valued"),
        (x >= 0, "x >= 0 is not a polynomial"),
        ("x**2", "is a str"),
        (sp.Matrix([x, y]), "not a SymPy expression"),
        (5, "no variables"),
        (x + sp.Symbol("x", real=True), "two different symbols are named x"),
        (sp.Symbol("A", commutative=False), "A is a non-commutative"),
        (sp.Symbol("k", even=True), "k is assumed even"),
        (sp.Symbol("k", nonzero=True), "k is assumed nonzero"),
        (sp.Symbol("w", complex=True), "not in complex_variables"),
    ],
)
def test_bad_objectives_are_named(expression, message):
    with pytest.raises(InputError, match=message):
        read_sympy(expression)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (x == 1, "bool False: write Eq"),
        (sp.Eq(x, x + 1), "already found it False"),
        (x < 1, "x < 1 is strict"),
        (sp.Ne(x, 1), r"Ne\(x, 1\)"),
        (x - 1, "bare expression"),
        (x >= sp.oo, "no point meets x >= oo"),
        (sp.Eq(x, sp.oo), "oo is not a finite"),
        (sp.sin(x) <= sp.oo, "not a polynomial"),
        (np.float64(2) <= 1, "already found it False"),
        (sp.Le(sp.ones(2, 1) * x, sp.ones(1, 2), evaluate=False), "shapes"),
        (sp.Sum(x**y, (y, 0, z)) <= 1, "not a polynomial"),
        (sp.Or(x >= 1, x <= 0), "Or"),
        (sp.Max(x, z) <= 1, "not real-valued"),
        (sp.sqrt(z**2 + 1) <= 2, "not real-valued"),
        (z >= x, "not real-valued"),
        (sp.Matrix([[x]]), "write PSD"),
        (PSD([[1, x], [y, 1]]), r"\[0, 1\] is x and \[1, 0\] is y"),
        (PSD([[1, z], [z, 1]]), "not Hermitian"),
        (PSD([[1, x]]), "square matrix"),
        ("x >= 0", "is a str"),
    ],
)
def test_bad_constraints_are_named(constraint, message):
    with pytest.raises(InputError, match=f"constraint 2: .*{message}"):
        read_sympy(x, [x >= 0, constraint], complex_variables=[z])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": [x]}, "y is in the problem but not in variables"),
        ({"variables": [x, y, x]}, "lists x twice"),
        ({"complex_variables": ["x"]}, "must hold SymPy symbols"),
    ],
)
def test_bad_lists_of_variables(options, message):
    with pytest.raises(InputError, match=message):
        read_sympy(x + y, **options)


@pytest.mark.parametrize(
    "expression", [sum(many) ** 40, x**10**9, sp.Mul(*(v + 1 for v in many)), (x**150 + 1) ** 2]
)
def test_explosive_expansions_are_refused(expression):
    with pytest.raises(TooLargeError, match="the objective"):
        read_sympy(expression)


def test_a_high_power_in_few_variables_is_not():
    assert len(read_sympy((x + y + 1) ** 30).problem.objective.row) == 31 * 32 // 2


V, A = sp.MatrixSymbol("v", 2, 1), sp.MatrixSymbol("A", 2, 2)
W, i, j = sp.IndexedBase("w", shape=(2,)), *sp.symbols("i j", integer=True)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (sp.Sum((x - i) ** 2, (i, 1, 3)), 3 * x**2 - 12 * x + 14),
        (sp.Sum(x**i, (i, 0, 150)), sum(x**k for k in range(151))),
        (sp.Sum(W[i] * W[j], (j, 0, i), (i, 0, 1)), W[0] ** 2 + W[0] * W[1] + W[1] ** 2),
        (sp.Sum(V[i, 0] ** 2, (i, 0, 1)) ** 2, (V[0, 0] ** 2 + V[1, 0] ** 2) ** 2),
        (x * sp.Sum(2**-i, (i, 0, sp.oo)), 2 * x),
        (x + sp.Sum(x, (i, 1, 0)), x),
        (x ** sp.Sum(i, (i, 1, 2)), x**3),
        (sp.Product(x - i, (i, 0, 1)), x**2 - x),
        (sp.Derivative(x**3 * y, x), 3 * x**2 * y),
        (sp.Derivative(sp.Sum(x**i, (i, 0, 2)), x), 1 + 2 * x),
        (sp.Integral((x - y) ** 2, (y, 0, 3)), 3 * x**2 - 9 * x + 9),
        (sp.Determinant(A), A[0, 0] * A[1, 1] - A[0, 1] * A[1, 0]),
        (sp.Determinant(sp.Matrix([[x, 1], [1, y]])), x * y - 1),
        (sp.Trace(A.T * A), sum(entry**2 for entry in sp.Matrix(A))),
        (V.T * sp.Matrix([[1, 2], [0, 3]]) * V, (V[0] + V[1]) ** 2 + 2 * V[1] ** 2),
        ((A * V)[1, 0] + V[-1, 0], A[1, 0] * V[0] + A[1, 1] * V[1] + V[1]),
        (sp.ImmutableMatrix([x]), x),
        (np.array([[x]]), x),
        (sp.UnevaluatedExpr(x) * x + sp.Subs(y**2, y, x), 2 * x**2),
        (2 * sp.binomial(x, 2), x**2 - x),
    ],
    ids=lambda each: str(each)[:30],
)
def test_whatever_evaluates_to_a_polynomial_is_one(written, meant):
    assert objective(written) == sp.expand(meant)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ([x <= np.inf, x + y >= -sp.oo, y < sp.oo, x - sp.oo <= y], [1, 1, 1, 1]),
        ([[x >= 1, (y >= 2,)], (k * x >= 0 for k in (2, 3))], [x - 1, y - 2, 2 * x, 3 * x]),
        ({"low": x >= 1, "high": [np.array([[x <= 2]])]}, [x - 1, 2 - x]),
        ([{y >= 0, x >= 0}], [x, y]),
        ([x >= 0, np.float64(0) <= 1, 0 <= 1, sp.true], [x, 1, 1, 1]),
        ([sp.Eq(sp.Matrix([x, y]), sp.Matrix([1, 2]))], [x - 1, y - 2]),
        ([sp.Eq(sp.Matrix([[1, 2]]) * V, sp.Matrix([3]))], [V[0] + 2 * V[1] - 3]),
        ([sp.Le(V, sp.Matrix([1, sp.oo]), evaluate=False)], [1 - V[0], 1]),
        ([sp.Ge(2 * V, 1, evaluate=False)], [2 * V[0] - 1, 2 * V[1] - 1]),
        ([sp.sqrt(sp.Sum(W[i] ** 2, (i, 0, 1))) <= x], [x, W[0], W[1]]),
        ([PSD(A + A.T)], list(sp.Matrix(A + A.T))),
    ],
    ids=range(11),
)
def test_constraints_as_people_write_them(written, meant):
    assert rows(written) == meant


def test_a_python_true_is_told_of_since_unequal_gives_it(caplog):
    assert rows(x >= 0, x != 1) == [x, 1]
    assert "a != b" in caplog.text


def test_a_matrix_of_variables_stands_for_its_entries():
    read = read_sympy(abs(V[0]) ** 2 + W[0] + W[1], complex_variables=V, integer_variables=[W])
    assert read.problem.variables.names == ("v[0, 0]", "w[0]", "w[1]")
    assert read.problem.variables.is_complex.tolist() == [True, False, False]
    assert read.problem.integers.tolist() == [1, 2]
