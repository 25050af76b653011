"""Each rule lets a true proof through, and stops a false one that would pass without it."""

import ast
from fractions import Fraction
from math import inf
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polyopf.certify import checker
from tests.certify.proofs import (
    SPLIT,
    assume,
    checked,
    claim,
    otherwise,
    poly,
    problem,
    square,
    summed,
)

BOX = "x + 1", "1 - x"
DISC = "norm", "1", "x", "y"
MATRIX = "matrix", "1", "x", "x", "1"
ROTATE = {"reason": "rotation", "variables": [4, 5]}
DEFINE = {"reason": "definition", "value": poly("x**2")}

TRUE = {
    "weights": (problem("x + y", "x - 1", "y - x"), [claim("x + y - 2", [2, 0], [1, 1])], 2),
    "ranges": (problem("x**3 - x*y", *BOX, "y", "2 - y"), [claim("x**3 - x*y + 3")], -3),
    "even power": (problem("x**2*y**4"), [claim("x**2*y**4")], 0),
    "squares": (problem("x**2 - 2*x"), [claim("x**2 - 2*x + 1", [1, square("x - 1")])], -1),
    "product": (problem("-x**2", *BOX), [summed([1, 0, 1])], -1),
    "equality": (
        problem("x*y - y", ("zero", "x - 1")),
        [claim("x*y - y", [1, {"polynomial": poly("y")}, 0])],
        0,
    ),
    "cone": (problem("3*x + 4*y", DISC), [summed([1, {"norm": 0, "weights": [5, 3, 4]}])], -5),
    "squared norm": (problem("-x**2 - y**2", DISC), [summed([1, 0])], -1),
    "matrix": (problem("2*x", MATRIX), [summed([1, {"matrix": 0, "vector": [poly("1")] * 2}])], -2),
    "minor": (problem("-x**2", MATRIX), [summed([1, {"matrix": 0, "minor": [0, 1]}])], -1),
    "modulus": (problem("(3 + 4*I)*z", "4 - z*Z"), [claim("(3 + 4*I)*z + 10")], -10),
    "least modulus": (problem("z**2*Z**2", "z*Z - 4"), [claim("z**2*Z**2 - 16")], 16),
    "complex square": (
        problem("z*Z + 2*I*z"),
        [claim("z*Z + 2*I*z + 1", [1, square("I*z + 1")])],
        -1,
    ),
    "coordinates": (
        problem("x**2 - 200*x", "x - 99", "101 - x"),
        [claim("x**2 - 200*x + 10000", coordinates=[[4, 100, 2]])],
        -10000,
    ),
    "diagonal": (
        problem("2*z*Z + 2*w*W + (3 + 4*I)*z*W", "1 - z*Z", "1 - w*W"),
        [claim("2*z*Z + 2*w*W + (3 + 4*I)*z*W + 2", diagonal=[[22, -1], [18, -1]])],
        -2,
    ),
    "rectangular": (problem("z*Z + z**2"), [claim("z*Z + z**2", rectangular=True)], 0),
    "outer": (problem("y**2 + x*y**2", *BOX), [claim("y**2 + x*y**2", outer=[2])], 0),
    "split": (
        problem("x**2", "x**2 - 1"),
        [assume("x"), claim("x**2", [1, 1, 1]), otherwise("-x"), summed([1, 0]), SPLIT],
        0,
    ),
    "empty case": (
        problem("x", "x - 1"),
        [assume("-x"), summed([1, 0], [1, 1]), otherwise("x"), SPLIT],
        0,
    ),
    "integer split": (
        problem("n", "2*n - 1"),
        [assume("-n"), summed([1, 0], [2, 1]), otherwise("n - 1"), SPLIT],
        1,
    ),
    "definition": (
        problem("x**4 - 2*x**2"),
        [
            DEFINE,
            claim(
                "x**4 - 2*x**2 + 1",
                [1, square("t - 1")],
                [1, {"polynomial": poly("x**2 + t - 2")}, 0],
            ),
        ],
        -1,
    ),
    "rotation": (problem("z*Z"), [ROTATE, claim("b"), claim("z*Z")], 0),
    "infeasible": (problem("x", "x + y - 1", "-x - y"), [summed([1, 0], [1, 1])], inf),
}

# Each has the cause that is named, and would prove more than the optimum but for that rule.
FALSE = [
    ("does not follow", problem("x", *BOX), [claim("x + 1 - 1/10**15")], -1),
    ("does not follow", problem("x"), [claim("x + 10**300", coordinates=[[4, 0, 5e-324]])], -inf),
    ("does not follow", problem("x**3", *BOX), [claim("x**3")], -1),
    ("does not follow", problem("z + I*z", "1 - z*Z"), [claim("z + I*z + 14/10")], -(2**0.5)),
    ("does not follow", problem("z*W", "z*Z - 1", "w*W - 1"), [claim("z*W")], -inf),
    ("does not follow", problem("x*y**2", *BOX), [claim("x*y**2 + 9", outer=[2])], -inf),
    ("does not follow", problem("z**2"), [claim("z**2", rectangular=True)], -inf),
    ("does not follow", problem("x", "x**2 - 1"), [claim("x - 1")], -inf),
    ("does not follow", problem("x", ("norm", "x + 1", "y")), [claim("x")], -1),
    (
        "does not follow",  # the range of a case has ended with it
        problem("x"),
        [assume("x"), claim("1"), otherwise("-x"), claim("1"), SPLIT, claim("x")],
        -inf,
    ),
    ("may be negative", problem("-x", "x"), [summed([-1, 0])], -inf),
    ("may be negative", problem("-x**2"), [summed([-1, square("x")])], -inf),
    ("may be negative", problem("x*y", "x"), [summed([1, {"polynomial": poly("y")}, 0])], -inf),
    (
        "may be negative",  # a sum is an equality only if all its terms are
        problem("-x - y", "x", ("zero", "y")),
        [summed([1, 0], [1, 1]), summed([-1, 2])],
        -inf,
    ),
    (
        "outside the cone",
        problem("x + y", DISC),
        [summed([1, {"norm": 0, "weights": [1, 1, 1]}])],
        -1.4,
    ),
    ("outside the cone", problem("x", DISC), [summed([1, {"norm": 0, "weights": [-1, 1, 0]}])], -1),
    (
        "wrong kind",
        problem("x + y", ("matrix", "1", "x + y", "x + y", "9")),
        [summed([1, {"norm": 0, "weights": [1, 1, 0, 0]}])],
        -3,
    ),
    ("left open", problem("x"), [assume("x")], -inf),
    ("not of the objective", problem("x", "y"), [summed([1, 0])], -inf),
    (
        "leave a hole",
        problem("x**2"),
        [assume("x - 1"), claim("x**2 - 1"), otherwise("-x - 1"), claim("x**2 - 1"), SPLIT],
        0,
    ),
    (
        "leave a hole",
        problem("x", "2*x - 1"),
        [assume("-x"), summed([1, 0], [2, 1]), otherwise("x - 1"), SPLIT],
        0.5,
    ),
    (
        "leave a hole",
        problem("n/2", "2*n - 1"),
        [assume("-n/2"), summed([1, 0], [4, 1]), otherwise("n/2 - 1"), SPLIT],
        0.5,
    ),
    (
        "leave a hole",
        problem("n", "n - 1"),
        [assume("-n"), summed([1, 0], [1, 1]), otherwise("n - 2"), SPLIT],
        1,
    ),
    ("leave a hole", problem("x"), [assume("x"), otherwise("x"), SPLIT], -inf),
    ("different claims", problem("x"), [assume("x"), otherwise("-x"), SPLIT], -inf),
    ("a term turns", problem("I*z"), [ROTATE, claim("I*z", rectangular=True)], -inf),
    (
        "a term turns",
        problem("x", ("zero", "x - I*z")),
        [ROTATE, claim("x", [1, 0], rectangular=True)],
        -inf,
    ),
    (
        "a term turns",  # only one variable of a group can be made real
        problem("I*z*W"),
        [ROTATE, ROTATE | {"variables": [5, 4]}, claim("I*z*W", rectangular=True)],
        -inf,
    ),
    ("above its diagonal", problem("z*W"), [claim("z*W", diagonal=[[18, 0], [22, 0]])], -inf),
    (
        "diagonal is not complex",  # the product of a and b is no square
        problem("a*b"),
        [claim("a*b", diagonal=[[16, 0]])],
        -inf,
    ),
    ("is shifted", problem("z", "1 - z*Z"), [claim("z + 1/2", coordinates=[[18, "1/2", 1]])], -1),
]

# Without these rules a proof could not be followed at all, or only at great cost.
MALFORMED = [
    ("not at hand", [summed([1, 2])]),
    ("not at hand", [summed([1, 3]), claim("1")]),
    ("not at hand", [summed([1, -1])]),
    ("not at hand", [assume("x"), otherwise("-x"), summed([1, 2])]),
    ("no assumption is open", [SPLIT]),
    ("needs two cases", [assume("x"), SPLIT]),
    ("only two cases", [assume("x"), otherwise("-x"), otherwise("x")]),
    ("reason is unknown", [{"reason": "declare"}]),
    ("letter is unknown", [{"reason": "definition", "value": poly("t + 1")}]),
    ("letter is unknown", [assume("1") | {"claim": [[1, 6]]}]),
    ("letter is unknown", [assume("1") | {"claim": [[1, 1, 1]]}]),
    ("scale is not positive", [claim("1", coordinates=[[4, 0, -1]])]),
    ("does not fit its basis", [summed([1, {"squares": [[[[4], [8]], [[1.0]]]]}])]),
    ("under an assumption", [assume("1"), ROTATE]),
    ("is not complex", [ROTATE | {"variables": [4, 1]}]),
    ("degree is too high", [assume("1") | {"claim": [[1] + [4] * 1001]}]),
    ("line is too large", [assume("1") | {"claim": [[1] + [4] * 600]}, summed([1, 2, 2])]),
    ("too many digits", [assume("10**4000*x/(10**4000 + 1)"), summed([1] + [2] * 99)]),
    (
        "product has too many terms",
        [
            assume("1")
            | {"claim": [[1] + [4] * i + [8] * j for i in range(90) for j in range(90)]},
            summed([1, 2, 2]),
        ],
    ),
    ("squares has too many terms", [summed([1, {"squares": [[[[4]] * 8000, [[1.0] * 8000]]]}])]),
]


def proven(stated, lemmas):
    found = checked(stated, lemmas)
    bound = inf if found["status"] == "infeasible" else found["lower_bound"]
    return -inf if bound is None else bound


@pytest.mark.parametrize("name", TRUE)
def test_a_true_proof_gives_its_bound(name):
    stated, lemmas, bound = TRUE[name]
    assert proven(stated, lemmas) == bound


@pytest.mark.parametrize(("cause", "stated", "lemmas", "optimum"), FALSE)
def test_a_false_proof_is_stopped_by_its_rule(cause, stated, lemmas, optimum, monkeypatch):
    assert cause in checked(stated, lemmas)["faults"][0]
    assert proven(stated, lemmas) == -inf
    require = checker.require
    monkeypatch.setattr(checker, "require", lambda ok, text: require(ok or cause in text, text))
    assert proven(stated, lemmas) > optimum


@pytest.mark.parametrize(("cause", "lemmas"), MALFORMED)
def test_a_malformed_lemma_is_named(cause, lemmas):
    found = checked(problem("x", *BOX), lemmas)
    assert cause in found["faults"][0]
    assert found["lower_bound"] is None


BAD_PROBLEMS = [
    ("unknown kind", problem("x") | {"variables": [["x", "binary"]]}, []),
    ("wrong size", problem("x", ("zero", "x", "y")), []),
    ("wrong size", problem("x", ("matrix", "x", "y")), []),
    ("not Hermitian", problem("x", ("matrix", "1", "z", "z", "1")), []),
    ("wrong number of entries", problem("x"), [[0, 0, 0, [0, 0]]]),
    (
        "point has too many digits",
        problem("x"),
        [[0, 0, 0, *[[f"1/{3**9 + k}" for k in (1, 2)]] * 2]],
    ),
]


@pytest.mark.parametrize(("cause", "stated", "points"), BAD_PROBLEMS)
def test_a_malformed_problem_or_point_is_refused(cause, stated, points, monkeypatch):
    monkeypatch.setattr(checker, "MAX_BITS", 20)
    with pytest.raises(checker.Invalid, match=cause):
        checked(stated, points=points, value=0)


def test_every_rule_has_a_test():
    source = ast.parse(Path(checker.__file__).read_text())
    causes = [case[0] for case in (*FALSE, *MALFORMED, *BAD_PROBLEMS)]
    for part in source.body:
        if getattr(part, "name", "") not in (
            "parsed",
            "opened",
            "main",
            "proven_value",
        ):  # those are in test_files.py and test_existence.py
            for call in ast.walk(part):
                if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "require":
                    assert any(cause in call.args[1].value for cause in causes), call.args[1].value


def test_the_weaker_case_counts():
    for first, second in (("x**2 + 1", "x**2 + 2"), ("x**2 + 2", "x**2 + 1")):
        lemmas = [assume("x"), claim(first), otherwise("-x"), claim(second), SPLIT]
        assert proven(problem("x**2"), lemmas) == -2


def at(x=0, y=0, n=0, z=(0, 0)):
    return [x, y, n, list(z), [0, 0]]


@pytest.mark.parametrize(
    ("constraint", "point", "violation"),
    [
        ("x - y - 1", at(1e17, 1e17), 1),
        ("x - y - 1", at(2, 0), 0),
        (("zero", "x"), at(0.25), 0.25),
        (("zero", "x"), at(-0.25), 0.25),
        (DISC, at(3, 4), 4),
        ("I*z + z*Z - 24", at(z=(3, 4)), 3),
        ("b - a", at(z=(4, 3)), 1),
        ("1", at(n=1.75), 0.25),
        ("(1 - x**2)/10**9", at(3), 0.008),
        (MATRIX, at(1), 0),
        (MATRIX, at(3), pytest.approx(2.04, abs=0.04)),
        (("matrix", "0", "x", "x", "0"), at(1), pytest.approx(1.02, abs=0.02)),
        (("matrix", "1", "z", "Z", "1"), at(z=(3, 4)), pytest.approx(4.07, abs=0.07)),
    ],
)
def test_a_point_is_judged_exactly(constraint, point, violation):
    found = checked(problem("0", constraint), points=[point], value=0, status="feasible")
    assert found["max_violation"] == violation
    assert found["verified"] == (violation == 0)


@pytest.mark.parametrize(
    ("points", "claims", "fault"),
    [
        ([at(1)], {}, None),
        ([at(1)], {"lower_bound": 1 + 2**-52}, "prove only 1"),
        ([at(1)], {"value": 0.999}, "value is 1.0"),
        ([at(2)], {"value": 2}, "the gap is 0.5"),
        ([at(1), at(0)], {}, "breaks a constraint by 1"),
        ([], {"status": "infeasible", "value": None}, "do not prove the status"),
        ([], {"status": "bound_only"}, "there is no point"),
        ([], {}, "there is no point"),
    ],
)
def test_each_claim_is_held_to_what_is_shown(points, claims, fault):
    claims = {"status": "optimal", "value": 1, "lower_bound": 1} | claims
    faults = checked(problem("x", "x - 1"), [summed([1, 0])], points, **claims)["faults"]
    assert fault in faults[0] if fault else not faults


def test_a_point_far_under_the_bound_is_not_feasible():
    stated, lemmas = problem("10**9*x", "x"), [summed([10**9, 0])]
    found = checked(stated, lemmas, [at("-1/10000000")], status="optimal", value=-100)
    assert (found["status"], found["lower_bound"]) == ("bound_only", 0)


def test_a_printed_bound_is_rounded_outwards():
    stated, lemmas = problem("x", "x - 1/10"), [summed([1, 0])]
    assert checked(stated, lemmas)["lower_bound"] < Fraction(1, 10)
    assert checked(stated | {"maximize": True}, lemmas)["upper_bound"] > Fraction(-1, 10)


@pytest.mark.parametrize("seed", range(20))
def test_a_diagonal_holds_up_to_the_least_eigenvalue(seed):
    random = np.random.default_rng(seed)
    size = random.integers(1, 9)
    upper = np.triu(random.normal(size=(size, size, 2)) @ [1, 1j] * (random.random(size) < 0.7))
    least = np.linalg.eigvalsh(upper + upper.conj().T)[0] / 2
    form = {}
    for (i, j), value in np.ndenumerate(upper):
        monomial = 4 * i + 6, 4 * j + 7
        form |= {monomial: Fraction(value.real), (1, *monomial): Fraction(value.imag)}
    form = checker.folded(form)
    letters = (4 * random.permutation(size) + 6).tolist()
    lowered = checker.diagonalized(form, [[z, least - 1e-12] for z in letters])
    assert lowered == {(z, z + 1): least - 1e-12 for z in letters}
    with pytest.raises(checker.Invalid, match="not above"):
        checker.diagonalized(form, [[z, least + 1e-12] for z in letters])


def test_rounding_makes_no_singular_matrix_definite():
    for a, b in np.random.default_rng(0).integers(1, 1000, size=(200, 2)).tolist():
        x, y = Fraction(a, 7), Fraction(b, 3)
        assert not checker.is_definite([{0: (x * x, 0), 1: (0, x * y)}, {1: (y * y, 0)}])


numbers = st.fractions(-5, 5) | st.floats(-1e300, 1e300).map(Fraction)


@given(numbers, numbers, st.integers(1, 5), st.booleans())
def test_intervals_hold_their_values(x, y, exponent, unbounded):
    a, b = checker.enclosed(x), checker.enclosed(y)
    a = (a[0], inf) if unbounded else a
    for (low, high), value in (
        (checker.times(a, b), x * y),
        (checker.plus(a, b), x + y),
        (checker.power(a, exponent), x**exponent),
    ):
        assert low <= value * checker.UNIT <= high
    assert checker.root_above(square := abs(b[0])) ** 2 >= square
