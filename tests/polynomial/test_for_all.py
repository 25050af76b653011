"""Constraints with unknown coefficients, against optima that are known in closed form."""

import json
import zipfile

import pytest
import sympy as sp

import polyopf
from polyopf import ForAll
from polyopf.certify.checker import PARTS

x, y, a, b, c = sp.symbols("x y a b c")
n = sp.Symbol("n", integer=True)
ROOT = sp.sqrt(2)
UNIT = [x**2 <= 1]
ENERGY = a * x**2 + b * x * y + c * y**2
MOTZKIN = x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2


def within(error, limit):
    return (error <= limit) & (-error <= limit)


PROBLEMS = {
    "a sum of squares": (a, [ForAll([x], x**4 + a * x**2 + 1 >= 0)], -2),
    "no sum of squares": (a, [ForAll([x, y], MOTZKIN + a >= 0)], 1),
    "Chebyshev": (b, [ForAll(x, within(x**3 - a * x - c, b), where=UNIT)], 0.25),
    "a quotient": (b, [ForAll(x, within(1 / x - a * x - c, b), [x >= 1, x <= 2])], 0.75 - 0.5**0.5),
    "a modulus": (b, [ForAll(x, sp.Abs(x**3 - a * x) <= b, where=UNIT)], 0.25),
    "a pole at the edge": (-a, [ForAll(x, a <= x + 1 / x, where=[x >= 0])], -2),
    "one point": (a, [ForAll(x, a >= x, where=[sp.Eq(x, 1)])], 1),
    "far from zero": (a, [ForAll(x, a >= x, where=[x >= 10**7, x <= 10**7 + 1])], 10**7 + 1),
    "an empty set": (a, [a >= 0, ForAll(x, a >= x, where=[x**2 <= -1])], 0),
    "a circle": (a, [ForAll([x, y], a >= x + 2 * y, where=sp.Eq(x**2 + y**2, 1))], 5**0.5),
    "binding at infinity": (a, [ForAll([x], a * x**2 + 1 >= 0)], 0),
    "no margin": (a, [ForAll([x, y], (x - y) ** 2 * (1 + x**2) + a >= 0), a <= 0], 0),
    "an identity": (c, [ForAll([x], sp.Eq((x + 1) ** 2, a * x**2 + b * x + c))], 1),
    "an integer": (n, [ForAll([x], x**4 - 3 * x + n >= 0)], 3),
    "not convex": (-a * b, [ForAll(x, a * x + b * (1 - x**2) <= 1, UNIT), a >= 0], -(27**0.5) / 8),
    "a matrix": (a, [polyopf.PSD([[a, b], [b, 1]]), ForAll(x, x**2 - 4 * x + 2 * b >= 0)], 4),
    "a norm": (a, [sp.sqrt(b**2 + 9) <= a, ForAll(x, x**2 - 4 * x + b >= 0)], 5),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_bound_and_the_value_enclose_the_optimum(name, tmp_path):
    cost, constraints, optimum = PROBLEMS[name]
    result = polyopf.minimize(cost, constraints)
    assert (result.status, result.certified) == ("optimal", True)
    assert result.lower_bound - 1e-12 <= optimum <= result.value + 1e-6
    json.dumps(result.to_dict(), allow_nan=False)
    result.save_certificate(tmp_path / "proof")
    found = polyopf.verify(cost, constraints, tmp_path / "proof")
    assert (found.faults, found.status) == ([], "optimal")


def test_the_very_doubles_meet_the_constraint():
    found = polyopf.minimize(*PROBLEMS["a sum of squares"][:2]).minimizers[0]
    assert sp.Poly(x**4 + sp.Rational(found[a]) * x**2 + 1).count_roots() == 0


def test_a_lyapunov_function_has_the_zero_that_it_must():
    change = ENERGY.diff(x) * (y - x) + ENERGY.diff(y) * (-x - y**3)
    result = polyopf.minimize(0, [ForAll([x, y], (x**2 + y**2 <= ENERGY) & (change <= 0))])
    assert result.status == "optimal"
    assert result.minimizers[0][b] == 0  # or else b x y^3 wins far out
    assert "rounding" not in result.message


def test_a_forced_value_that_is_no_double_is_reported(tmp_path):
    constraints = [ForAll([x], (3 * a - 1) * x**3 + x**2 + b >= 0)]
    result = polyopf.minimize(b, constraints)
    result.save_certificate(tmp_path / "proof")
    assert polyopf.verify(b, constraints, tmp_path / "proof").status == result.status
    assert result.minimizers[0][a] == 1 / 3
    assert "up to their rounding" in result.message


def test_irrational_numbers_leave_the_bound_uncertified():
    result = polyopf.maximize(-a, [ForAll(x, a >= x**2, where=[x >= 0, x <= sp.pi])])
    assert (result.status, result.certified) == ("optimal", False)
    assert result.upper_bound == pytest.approx(-float(sp.pi**2), rel=1e-4)


@pytest.mark.parametrize(
    ("constraint", "optimum"),
    [
        (ForAll(x, sp.Eq(a * ROOT * x + a * x**2, 2 * x + ROOT * x**2)), 2**0.5),
        (ForAll(x, sp.Eq(a * ROOT * x + a * x**2, b * x + b * x**2 / ROOT)), 1),
        (ForAll(x, sp.Eq(a * (x**2 - 2) + x**4, 4), where=[sp.Eq(x**2, 2)]), 1),
    ],
)
def test_rounding_neither_refutes_a_constraint_nor_lifts_the_bound(constraint, optimum, tmp_path):
    result = polyopf.minimize(a, [a >= 1, constraint])
    assert optimum - 1e-6 <= result.lower_bound <= optimum
    assert not result.certified
    with pytest.raises(polyopf.InputError, match="bound"):
        result.save_certificate(tmp_path / "proof")


def test_infeasibility_is_not_claimed_without_proof():
    result = polyopf.minimize(a, [ForAll([x], a * x >= 1, where=[x**2 <= sp.pi])])
    assert result.status == "failed"
    assert "seem to be none" in result.message


@pytest.mark.parametrize("end", [1e-40, 1e40])
def test_terms_beyond_the_range_of_doubles_prove_nothing_false(end):
    result = polyopf.minimize(a, [ForAll(x, a >= x**9, where=[x >= 0, x <= end])], time_limit=5)
    assert result.value is None or result.value >= sp.Rational(end) ** 9


def test_there_must_be_an_unknown():
    with pytest.raises(polyopf.InputError, match="no unknowns"):
        polyopf.minimize(0, [ForAll(x, x**2 >= 0)])


def test_infeasible_and_unbounded():
    result = polyopf.minimize(a, [ForAll([x], a * x >= 1, where=UNIT)])
    assert (result.status, result.certified) == ("infeasible", True)
    result = polyopf.minimize(-a, [ForAll([x], x**2 + a >= 0)])
    assert (result.status, result.lower_bound) == ("feasible", None)
    assert "unbounded" in result.message


def test_a_certificate_holds_only_samples_of_the_set(tmp_path):
    cost, constraints, _ = PROBLEMS["Chebyshev"]
    result = polyopf.minimize(cost, constraints)
    result.save_certificate(tmp_path / "proof")
    found = polyopf.verify(cost, constraints, tmp_path / "proof")
    assert (found.faults, found.status) == ([], "optimal")
    assert found.lower_bound == pytest.approx(result.lower_bound)
    narrower = ForAll(x, constraints[0].inequality, where=[x**2 <= 0.5])
    with pytest.raises(polyopf.InputError, match="outside its set"):
        polyopf.verify(cost, [narrower], tmp_path / "proof")


def forged(path, row, label="", least=0, **fields):
    """A proof of `b >= least` from one row, whose point is `b = least`."""
    claims = {"status": "optimal", "value": least, "lower_bound": least, "gap": 0}
    header = {"format": "polyopf.certificate", "version": 2, "claims": claims}
    header |= {"front_end": "polynomial", "options": {"maximize": False}}
    stated = {"maximize": False, "variables": [["b", "real"]], "objective": [[1, 4]], **fields}
    stated["constraints"] = [[label, "nonnegative", [row]]]
    lemma = {"reason": "combination", "claim": [[1, 4], [-least]], "terms": []}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in zip(PARTS, (header, stated, [[least]], lemma), strict=True):
            archive.writestr(name, json.dumps(part))
    return path


@pytest.mark.parametrize(
    "lemmas",
    [
        None,
        [],
        [[]],
        [[{"reason": "combination", "claim": [[-1, 4], [-5]], "terms": []}]],  # it does not follow
        [[{"reason": "assumption", "claim": [[-1, 4], [-5]]}]],
        [[{"reason": "combination", "claim": [[-1, 4], [1]], "terms": [["1/2", 0]]}]],  # for b = 1
    ],
)
def test_a_point_without_its_proof_leaves_the_bound_alone(lemmas, tmp_path):
    fields = {} if lemmas is None else {"for_all": {"samples": [], "lemmas": lemmas}}
    path = forged(tmp_path / "proof", [[1, 4], [5]], least=-5, **fields)
    found = polyopf.verify(b, [b >= -5, ForAll([x], b >= x, where=UNIT)], path)
    assert (found.status, found.value, found.lower_bound) == ("bound_only", None, -5)
    assert "no proof that it meets constraint 2" in found.faults[0]


def test_a_sample_in_a_label_still_gives_its_bound(tmp_path):
    path = forged(tmp_path / "proof", [[1, 4], [-1]], "constraint 1 at 1", least=1)
    assert polyopf.verify(b, [ForAll([x], b >= x, where=UNIT)], path).lower_bound == 1


def test_a_rounded_sample_proves_nothing(tmp_path):
    above = float(ROOT)  # by 1e-16
    path = forged(tmp_path / "proof", [[1, 4], [-above]], "constraint 1 at 1", least=above)
    found = polyopf.verify(b, [ForAll([x], b >= ROOT * x, where=UNIT)], path)
    assert (found.verified, found.lower_bound) == (False, None)


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (ForAll([x], a * b * x >= 0), r"constraint 1: .*affine in the unknowns, and has a\*b"),
        (ForAll([x], x / a >= 0), "the unknown a is in a denominator"),
        (ForAll([x], a * x >= 0, where=[x <= b]), "the unknown b is in where"),
        (ForAll([a], a * b >= 0), "a is a variable of ForAll, and also an unknown"),
        (ForAll([n], a * n >= 0), "ranges over real numbers"),
        (ForAll([x], sp.exp(-800) * a * x >= 1), "under the range"),
        (ForAll([], a >= 0), "at least one variable"),
        (ForAll(["x"], a >= 0), "must hold SymPy symbols"),
        (ForAll([x], a * x), "bare expression"),
        (ForAll([x], a * x > 0), "strict"),
        (ForAll([x], sp.sqrt(x**2 + 1) <= a), "no other norm"),
        (ForAll([x], ForAll([y], a >= x * y)), "is a ForAll"),
    ],
)
def test_bad_input_is_named(constraint, words):
    with pytest.raises(polyopf.InputError, match=words):
        polyopf.minimize(a, [constraint])


def test_there_is_no_single_relaxation():
    for function, options in ((polyopf.relax, {}), (polyopf.minimize, {"order": 2})):
        with pytest.raises(polyopf.InputError, match="ForAll"):
            function(*PROBLEMS["a sum of squares"][:2], **options)
