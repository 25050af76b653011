"""The checker's proof that an exactly feasible point exists, on balls that are made by hand."""

from collections import defaultdict
from fractions import Fraction
from math import isqrt

import numpy as np
import pytest

from polyopf.certify import checker
from tests.certify.proofs import NO_CLAIMS, poly, problem

ROOT = Fraction(isqrt(2 << 200), 2**100)  # of 2, to 30 digits
RADIUS = Fraction(1, 2**50)
ROOT_OF_TWO = ("zero", "x*x - 2")
X, Y, N, Z, W = range(1, 6)


def text(value):
    return "{}/{}".format(*Fraction(value).as_integer_ratio())


def ball(x=0, y=0, z=(0, 0), w=(0, 0), radius=RADIUS, images=(), **fields):
    centre = [text(x), text(y), 0, [*map(text, z)], [*map(text, w)]]
    substitutions = [[k, poly(image)] for k, image in ({N: "0"} | dict(images)).items()]
    empty = {"further": [], "squared": [], "equations": [], "multiples": []}
    return (
        {"centre": centre, "radius": text(radius), "substitutions": substitutions} | empty | fields
    )


def found(stated, proof):
    made = checker.Checker(stated)
    made.existence = proof
    return checker.check(made, NO_CLAIMS | {"status": "failed"}, [], ())


def with_error(stated):
    """The problem with y as an error variable."""
    return stated | {"variables": [("x", "real"), ("error 1", "real"), *stated["variables"][2:]]}


FIRST = [[0, 0]]
SOUND = {
    "an irrational root": (problem("x", ROOT_OF_TWO), ball(ROOT, equations=FIRST), 2**0.5),
    "fewer equations than variables": (
        problem("a", ("zero", "z*Z - 4"), "b"),
        ball(z=(ROOT, ROOT), equations=FIRST),
        2**0.5,
    ),
    "a point on a boundary": (problem("x", "3*x - 1"), ball(images={X: "1/3"}), 1 / 3),
    "an integer": (problem("n", "n - 3"), ball(images={N: "3"}), 3),
    "a repeated equation": (
        problem("x", ROOT_OF_TWO, "6 - 3*x*x"),
        ball(ROOT, equations=FIRST, multiples=[[1, 0, [[-3, 0, 0]]]]),
        2**0.5,
    ),
    "a tight norm": (
        problem("x", ("norm", "x", "1", "1")),
        ball(ROOT, squared=[0], equations=[[0, 1]]),
        2**0.5,
    ),
    "a complex multiple": (
        problem("w*W", ("zero", "I*z*W"), ("zero", "z*Z - 2")),
        ball(z=(1, 1), images={W: "2*z"}, equations=[[1, 0]]),
        8,
    ),
    "a Hermitian matrix": (
        problem("x", ("matrix", "x", "z", "Z", "x")),
        ball(5 + 1e-12, z=(3, 4)),
        5,
    ),
    "every value of an error": (
        with_error(problem("x", ("zero", "x - 1 - y/10**20"), "1 + y", "1 - y")),
        ball(1, equations=FIRST),
        1,
    ),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_proof_gives_a_value_just_above_the_point(name):
    stated, proof, value = SOUND[name]
    result = found(stated, proof)
    assert (result["faults"], result["unproven_reason"]) == ([], None)
    assert value <= result["proven_upper_bound"] <= value + 1e-11
    assert result["proven_lower_bound"] is None


def test_a_maximization_is_mirrored():
    stated = problem("-x", ROOT_OF_TWO) | {"maximize": True}
    result = found(stated, ball(ROOT, equations=FIRST))
    assert 2 - 1e-14 < Fraction(result["proven_lower_bound"]) ** 2 < 2
    assert result["proven_upper_bound"] is None


NO_ROOT = "its ball may hold no root"
BROKEN = "may be broken"
NOT_WHOLE = "not fixed at a whole number"
TINY = "1/10**40"
FALSE = {
    "a moved centre": (
        NO_ROOT,
        problem("x", ROOT_OF_TWO),
        ball(ROOT - 2 * RADIUS, equations=FIRST),
    ),
    "a radius under the residual": (
        NO_ROOT,
        problem("x", ROOT_OF_TWO),
        ball(ROOT, radius=2.0**-110, equations=FIRST),
    ),
    "no radius": (NO_ROOT, problem("x"), ball(radius=0)),
    "a negative radius": (NO_ROOT, problem("x", "x - 1"), ball(radius=-2)),
    "a root that is only complex": (
        NO_ROOT,
        problem("x", ("zero", f"x*x + {TINY}")),
        ball(1e-20, radius=1e-19, equations=FIRST),
    ),
    "parallel equations": (
        NO_ROOT,
        problem("x", ("zero", "x + y"), ("zero", f"x + y - {TINY}")),
        ball(equations=[[0, 0], [1, 0]]),
    ),
    "a constant equation": (NO_ROOT, problem("x", ("zero", TINY)), ball(equations=FIRST)),
    "an equation that only the error meets": (
        NO_ROOT,
        with_error(problem("x", ("zero", "y"))),
        ball(equations=FIRST),
    ),
    "an error beyond the radius": (
        NO_ROOT,
        with_error(problem("x", ("zero", "x - y/10**14"))),
        ball(equations=FIRST),
    ),
    "a chosen error": (BROKEN, with_error(problem("x", "y")), ball(y=1, images={Y: "1"})),
    "an equation left out": (BROKEN, problem("x", ROOT_OF_TWO), ball(ROOT)),
    "a boundary in the ball": (BROKEN, problem("x", "x - 1"), ball(1 + RADIUS / 2)),
    "a constant just too low": (BROKEN, problem("x", f"x - {TINY}"), ball(images={X: "0"})),
    "a wrong multiple": (
        BROKEN,
        problem("x", ROOT_OF_TWO, f"2 - x*x - {TINY}"),
        ball(ROOT, equations=FIRST, multiples=[[1, 0, [[-1, 0, 0]]]]),
    ),
    "a norm just too long": (BROKEN, problem("x", ("norm", "x", "3", "4")), ball(5)),
    "the wrong half of a cone": (BROKEN, problem("x", ("norm", "x", "1")), ball(-2, squared=[0])),
    "an imaginary part too large": (
        BROKEN,
        problem("x", ("matrix", "x", "z", "Z", "x")),
        ball(4, z=(3, 4)),
    ),
    "a matrix just indefinite": (
        BROKEN,
        problem("x", ("matrix", "x", "1", "1", "1")),
        ball(images={X: f"1 - {TINY}"}),
    ),
    "an imaginary value of a real variable": (
        BROKEN,
        problem("x", "-1 - x*x"),
        ball(images={X: "2*I"}),
    ),
    "a further line": (BROKEN, problem("x"), ball(further=[["nonnegative", [poly("x - 1")]]])),
    "half an integer": (NOT_WHOLE, problem("n"), ball(images={N: "1/2"})),
    "an integer that moves": (NOT_WHOLE, problem("n"), ball(images={N: "x"})),
    "an integer that is not fixed": (NOT_WHOLE, problem("n"), ball() | {"substitutions": []}),
    "a short centre": ("wrong number of entries", problem("x"), ball() | {"centre": [0]}),
    "no object": ("fails", problem("x"), [1]),
    "a missing field": ("fails", problem("x"), {"centre": ball()["centre"]}),
}


@pytest.mark.parametrize("name", FALSE)
def test_a_false_proof_is_a_fault(name):
    cause, stated, proof = FALSE[name]
    result = found(stated, proof)
    assert not result["verified"]
    assert result["proven_upper_bound"] is None
    assert result["faults"] == [result["unproven_reason"]]
    assert cause in result["unproven_reason"]


def test_a_reason_in_place_of_a_proof_is_no_fault():
    result = found(problem("x"), {"reason": "degenerate"})
    assert result["verified"]
    assert (result["proven_upper_bound"], result["unproven_reason"]) == (None, "degenerate")


@pytest.mark.parametrize("seed", range(20))
def test_ranges_and_slopes_enclose_a_polynomial_in_its_ball(seed):
    random = np.random.default_rng(seed)
    made = checker.Checker(with_error(problem("x")))
    alphabet = [4, 8, 16, 17, 18, 19, 22, 23]
    words = [random.choice(alphabet, random.integers(5)).tolist() for _ in range(6)]
    p = made.polynomial([[random.normal(), *[1] * random.integers(2), *word] for word in words])
    coordinates = [4, 16, 17, 20, 21]
    centre = random.normal(size=5)
    radius = 10.0 ** random.integers(-4, 1)
    around = checker.Ball(
        made, [centre[0].item(), 0, 0, *centre[1:].reshape(2, 2).tolist()], radius
    )
    value, change, below = around.range(p)
    slopes = defaultdict(int)
    rest = around.range(p, slopes)[1]
    gradient = np.array([slopes[letter] * around.unit / below for letter in coordinates])
    for _ in range(20):
        step = random.normal(size=5)
        step *= radius / np.linalg.norm(step)
        x, a, b, c, d = centre + step
        at = {1: 1j, 4: x, 8: random.choice([-1, 1]), 16: a, 17: b}
        at |= {18: a + 1j * b, 19: a - 1j * b, 22: c + 1j * d, 23: c - 1j * d}
        moved = (
            sum(float(w) * np.prod([at[k] for k in m]) for m, w in p.items()).real - value / below
        )
        assert abs(moved) <= change / below + 1e-12
        assert abs(moved - gradient @ step) <= rest / below + 1e-12
