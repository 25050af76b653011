import logging
import signal
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp

import polyopf
from polyopf.backends import get_backend
from polyopf.deadline import Deadline
from polyopf.polynomial import crosscheck
from polyopf.readers.expressions import parse_problem

x, y, z = sp.symbols("x y z")
DISC = [x**2 + y**2 <= 1]
FLOUDAS = (
    -2 * x + y - z,
    [
        x * (4 * x - 4 * y + 4 * z - 20) + y * (2 * y - 2 * z + 9) + z * (2 * z - 13) + 24 >= 0,
        *(x + y + z <= 4, 3 * y + z <= 6, x >= 0, x <= 2, y >= 0, z >= 0, z <= 3),
    ],
)


def test_imports_are_lazy():
    code = """
import sys, polyopf
assert not {"numpy", "sympy", "clarabel", "casadi"} & set(sys.modules)
from polyopf.readers.expressions import parse_problem
from polyopf.polynomial import minimize_problem
assert minimize_problem(parse_problem("(x - 2)^2")).minimizers[0].keys() == {"x"}
assert "sympy" not in sys.modules
assert callable(polyopf.opf.solve)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_maximize_gives_an_upper_bound():
    result = polyopf.maximize(3 * x + 4 * y + 1, DISC)
    assert (result.status, result.lower_bound) == ("optimal", None)
    assert 6 <= result.upper_bound < 6 + 1e-6
    assert result.to_dict()["minimizers"] == [pytest.approx({"x": 0.6, "y": 0.8})]


def test_one_order_is_solved_and_no_other():
    result = polyopf.minimize(*FLOUDAS, order=2)
    assert [attempt.step for attempt in result.rounds] == ["order 2"]
    assert (result.status, result.certified) == ("feasible", True)
    assert -5.6923 < result.lower_bound < -4.01


def test_the_papers_two_bus_matrices():
    d1, d2, q2 = sp.symbols("Vd1 Vd2 Vq2")
    floor = d2**2 + q2**2 >= sp.Rational(95, 100) ** 2
    relaxation = polyopf.relax(d1**2 - d1 * d2 + d1 * q2 - d2 * q2, [floor], order=2)
    labels = ["000", "100", "010", "001", "200", "110", "101", "020", "011", "002"]

    def moment(*exponents):
        return sp.Symbol("y_" + str(sum(map(int, exponents))).zfill(3))

    assert relaxation.moment_matrix().tolist() == [[moment(a, b) for b in labels] for a in labels]
    assert relaxation.localizing_matrix(0).tolist() == [
        [moment(a, b, "020") + moment(a, b, "002") - 0.9025 * moment(a, b) for b in labels[:4]]
        for a in labels[:4]
    ]


def test_matrices_are_in_the_users_variables_whatever_the_scaling():
    relaxation = polyopf.relax(x**2, [x >= 100, x <= 300, polyopf.PSD([[x, 1], [1, 2]])])
    y0, y1, y2 = sp.symbols("y_0:3")
    assert relaxation.moment_matrix().tolist() == [[y0, y1], [y1, y2]]
    assert relaxation.localizing_matrix(1).tolist() == [[300 * y0 - y1]]
    assert relaxation.localizing_matrix(2).tolist() == [[y1, y0], [y0, 2 * y0]]
    with pytest.raises(polyopf.InputError, match="no constraint 3"):
        relaxation.localizing_matrix(3)


@pytest.mark.parametrize("backend", ["clarabel", "scs"])
def test_the_programs_value_is_the_bound(backend):
    relaxation = polyopf.relax(1000 * x * y + 7, DISC, order=2)
    program = relaxation.program
    solution = get_backend(backend).solve(program, Deadline())
    assert program.c @ solution.y + program.offset == pytest.approx(-493, rel=1e-4)
    assert relaxation.solve(backend=backend).lower_bound == pytest.approx(-493, rel=1e-4)


@pytest.mark.parametrize(
    ("cost", "constraints", "symbols"),
    [
        (x**4 - 3 * x**2 + x * y + y**2, [], []),
        (-(x**2) + y, [x >= 1, x <= 5, sp.Eq(x * y, 2)], []),
        (-(x**2) - y**2, [polyopf.PSD([[1 - 4 * x * y, x], [x, 4 - x**2 - y**2]])], []),
        (sp.re((1 + sp.I) * z**2) + x, [sp.Abs(z) <= 2, x**2 <= 1], [z]),
        (x, [*DISC, x + y >= 2], []),
        ((x**2 - 1) ** 2 + (x - y) ** 2, [], []),
        (-x * y, [x >= 0, y >= 0, x <= 1, y <= 2], []),
    ],
)
def test_the_sums_of_squares_add_up(cost, constraints, symbols):
    result = polyopf.minimize(cost, constraints, complex_variables=symbols)
    certificate = result.certificate
    point = {x: 0.3, y: -0.7, z: 0.2 + 0.5j}
    target = -1 if result.status == "infeasible" else cost.subs(point) - result.lower_bound
    assert complex(certificate.target.subs(point)) == pytest.approx(complex(target))
    assert complex(certificate.expression.subs(point)) == pytest.approx(complex(target), abs=1e-3)
    for term in certificate.grams:
        assert np.linalg.eigvalsh(term.gram)[0] > -1e-9
        basis = np.array([complex(b.subs(point)) for b in term.basis])
        matrix = np.array(sp.Matrix([term.constraint]).subs(point), complex)
        value = (np.kron(matrix, np.outer(basis.conj(), basis)) * term.gram).sum()
        assert value == pytest.approx(complex(term.expression.subs(point)), abs=1e-8)


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        ((sp.exp(x),), {}, "exp"),
        ((x**y,), {}, "variable exponent"),
        ((x,), {"integer_variables": [y]}, "y is in integer_variables but not in the problem"),
        ((sp.re(x),), {"integer_variables": [x], "complex_variables": [x]}, "both"),
        ((x,), {"integer_variables": ["x"]}, "must hold SymPy symbols"),
        ((x**6,), {"order": 2}, "order 2 is below the minimum, 3"),
        ((x + sp.nan,), {}, "(?i)nan"),
        ((x, [x == 1]), {}, "bool"),
        ((x**2,), {"oder": 2}, "unknown option 'oder'"),
        ((x**2,), {"backend": "mosek"}, "unknown backend"),
        ((x**2,), {"dense": True, "term_sparsity": 1}, "dense"),
    ],
)
def test_bad_input_is_named(problem, options, words):
    with pytest.raises(polyopf.InputError, match=words):
        polyopf.minimize(*problem, **options)


@pytest.mark.parametrize("function", [polyopf.minimize, polyopf.relax])
@pytest.mark.parametrize("order", [4, 10, 10**7])
def test_too_large_a_relaxation_is_refused(function, order):
    many = sp.symbols("v:40")
    with pytest.raises(polyopf.TooLargeError, match=r"\d.*try"):
        function(sum(many) ** 2, [sum(v**2 for v in many) <= 1], order=order, dense=True)


def test_ctrl_c_returns_the_best_so_far(caplog):
    class Interrupt(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith("order 1"):
                signal.raise_signal(signal.SIGINT)

    logger, handler = logging.getLogger("polyopf"), Interrupt()
    logger.addHandler(handler)
    try:
        with caplog.at_level(logging.INFO, "polyopf"):
            result = polyopf.minimize(*FLOUDAS)
    finally:
        logger.removeHandler(handler)
    assert (result.status, len(result.rounds)) == ("feasible", 1)
    assert "Ctrl-C" in result.message
    assert result.lower_bound <= -4 <= result.value + 1e-6


def test_no_time_gives_a_reason():
    result = polyopf.minimize(x**3 - y * x, [sp.Eq(x * y, 1)], time_limit=1e-9)
    assert (result.status, result.minimizers) == ("failed", [])
    assert "time limit" in result.message


def test_minimizers_are_capped():
    many = sp.symbols("v:6")
    result = polyopf.minimize(sum((v**2 - 1) ** 2 for v in many), max_minimizers=10)
    assert (result.status, len(result.minimizers), result.flat) == ("optimal", 10, False)


def test_backends_agree():
    report = crosscheck(parse_problem("x*y", ["x^2 + y^2 <= 1"])).to_dict()
    assert report["agree"]
    assert [run["name"] for run in report["backends"]][:2] == ["clarabel", "scs"]
    for run in report["backends"]:
        assert -0.501 < run["lower_bound"] <= -0.5
        assert max(run["primal_residual"], run["dual_residual"]) < 1e-4
    assert crosscheck(parse_problem("x", ["x^2 <= 1", "x >= 2"])).agree
    assert not crosscheck(parse_problem("x*y", ["x^2 + y^2 <= 1"]), time_limit=1e-9).agree


def test_a_wide_gap_is_not_called_global():
    x, y, z = sp.symbols("x y z")
    signs = [sp.Eq(s**2, 1) for s in (x, y, z)]
    result = polyopf.minimize(x * y + y * z + x * z + 5, signs, gap=0.5, order=1)
    assert (result.status, result.value) == ("optimal", pytest.approx(4))  # the bound is 3.5
    assert result.message.endswith("within 13% of the optimum")
    assert "global" not in result.message
