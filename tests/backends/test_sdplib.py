"""`schur` on other people's programs: SDPLIB's, and random ones of the same families."""

import json
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

import polyopf
from polyopf.backends import get_backend, read_sdpa
from polyopf.backends.judging import dimacs_errors, infeasibility_error, unboundedness_error
from polyopf.deadline import Deadline
from tests.backends import families

SDPLIB = Path(__file__).parents[3] / "shared" / "problems" / "sdplib"
PUBLISHED = json.loads((SDPLIB / "expected.json").read_text()) if SDPLIB.exists() else {}

FAMILIES = {
    "max-cut": lambda rng: families.max_cut(families.graph(130, 4, rng)),
    "theta": lambda rng: families.theta(families.graph(40, 6, rng)),
    "partition": lambda rng: families.partition(families.graph(50, 6, rng)),
    "assignment": lambda rng: families.assignment(5, rng),
    "control": lambda rng: families.control(6, rng),
    "truss": lambda rng: families.truss(4, 3, 2, rng),
    "vibration": lambda rng: families.vibration(6, 3, rng.uniform(0.1, 1)),
}


def solve(program):
    return get_backend("schur").solve(program, Deadline())


def assert_answer(program, expected):
    solution = solve(program)
    if expected == "infeasible":
        assert solution.status == expected
        assert infeasibility_error(program, solution.z) < 1e-6
    elif expected == "unbounded":
        assert solution.status == expected
        assert unboundedness_error(program, solution.y) < 1e-6
    else:
        values = program.offset + np.array([program.c @ solution.y, -program.b @ solution.z])
        assert values == pytest.approx([expected, expected], rel=1e-5)


@pytest.mark.parametrize("name", PUBLISHED)
def test_reaches_the_published_answer(name):
    assert_answer(read_sdpa(SDPLIB / f"{name}.dat-s"), PUBLISHED[name])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("family", FAMILIES)
def test_gives_a_feasible_pair_with_no_gap(family, seed):
    program = FAMILIES[family](np.random.default_rng(seed))
    solution = solve(program)
    assert np.abs(dimacs_errors(program, solution.y, solution.z)).max() < 1e-5


def test_an_odd_cycle_has_lovaszs_number():
    cycle = np.roll(np.eye(31), 1, axis=0)
    cosine = np.cos(np.pi / 31)
    assert_answer(families.theta(cycle + cycle.T), 31 * cosine / (1 + cosine))


@pytest.mark.parametrize("side", [8, 40])
@pytest.mark.parametrize("kind", ["infeasible", "unbounded"])
def test_finds_a_planted_ray(kind, side):
    assert_answer(getattr(families, kind)(side, 6, np.random.default_rng(side)), kind)


def test_an_early_iterate_does_not_pass_for_the_best():
    """Its residuals look harmless at its own small point, and its value is above the optimum."""
    x, y = sp.symbols("x y")
    program = polyopf.relax((x * y - 1) ** 2 + x**2, order=3, dense=True).program
    solution = solve(program)
    assert program.offset - program.b @ solution.z == pytest.approx(0, abs=1e-2)
