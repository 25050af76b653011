"""The central property: the moments of a feasible point satisfy every relaxation, at its cost."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from polyopf.compiler import Plan, compile_problem
from tests.random_problems import random_problem

PLANS = st.builds(
    Plan,
    order=st.sampled_from([1, 2, 2, 3]),
    raised=st.sampled_from([(), (((0, 1), 2),), (((0,), 3), ((0, 1), 2))]),
    hierarchy=st.sampled_from(["complex", "phase", "real"]),
    dense=st.booleans(),
    enclosing=st.booleans(),
    minors=st.booleans(),
    omitted=st.sampled_from([(), (0,)]),
    term_step=st.integers(0, 2),
    newton=st.booleans(),
    multilinear=st.booleans(),
    products=st.booleans(),
    projections=st.booleans(),
)


def least_slack(rows, cones):
    slacks = [-np.abs(rows[: cones.zero]).max(initial=0)]
    rows = rows[cones.zero :]
    slacks.append(rows[: cones.nonnegative].min(initial=0))
    rows = rows[cones.nonnegative :]
    for size in cones.second_order:
        slacks.append(rows[0] - np.linalg.norm(rows[1:size]))
        rows = rows[size:]
    for side in cones.semidefinite:
        i, j = np.tril_indices(side)
        matrix = np.zeros((side, side))
        matrix[i, j] = matrix[j, i] = rows[: len(i)] / np.where(i == j, 1, np.sqrt(2))
        slacks.append(np.linalg.eigvalsh(matrix)[0])
        rows = rows[len(i) :]
    assert not len(rows)
    return min(slacks)


@pytest.mark.parametrize("kinds", ["real", "complex", "phase"])
@settings(max_examples=50)
@given(seed=st.integers(0, 10**6), plan=PLANS, boxed=st.booleans())
def test_a_feasible_points_moments_satisfy_every_relaxation(kinds, seed, plan, boxed):
    problem, point = random_problem(seed, kinds, boxed)
    assert problem.violation(point) < 1e-12
    compiled = compile_problem(problem, plan)
    emitted, program = compiled.emitted, compiled.emitted.program
    reformulated = compiled.reformulation.reformulated_point(problem, point)
    squares = problem.squares(point).real ** 2 / emitted.unit
    y = np.append(emitted.numbering.vector(reformulated), squares)
    size = (abs(program.A) @ abs(y) + abs(program.b)).max(initial=1)
    assert least_slack(program.A @ y + program.b, program.cones) >= -1e-11 * size
    value = (program.c @ y + program.offset) * emitted.unit
    assert value == pytest.approx(problem.value(point), rel=1e-8, abs=1e-8)
