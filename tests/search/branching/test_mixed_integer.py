"""Integer variables beside complex ones: a ring network with switched units and capacitors."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from polyopf.deadline import Deadline
from polyopf.model import Groups, Kind, ProblemBuilder
from polyopf.options import OpfOptions
from polyopf.polynomial.verification import subject_of
from polyopf.proofs.tree import TreeProof
from polyopf.search.core import Search
from polyopf.search.primal.ipopt import Ipopt
from polyopf.search.scheduler import run
from polyopf.search.strategies import default_strategy
from polyopf.search.task import Task
from tests.proofs.evidence import exact_bound


def ring(count, seed):
    """Each bus has a load and a unit that may be off. The first has three steps of a capacitor."""
    rng = np.random.default_rng(seed)
    buses = np.arange(count)
    builder = ProblemBuilder()

    def names(prefix):
        return [f"{prefix}{bus}" for bus in buses]

    v = builder.variables(names("v"), Kind.COMPLEX, 0.95, 1.05, 1.0)
    p = builder.variables(names("p"), Kind.LINEAR, 0.0, 2.0)
    q = builder.variables(names("q"), Kind.LINEAR, -1.0, 1.0)
    on = builder.variables(names("on"), Kind.REAL, 0.0, 1.0)
    steps = builder.variables(["steps"], Kind.REAL, 0.0, 2.0)
    current = (2 * v - v[np.roll(buses, 1)] - v[np.roll(buses, -1)]) * (1 / (0.03 + 0.1j))
    power = v * current.conj() + rng.uniform(0.3, 0.7, count) * (1 + 0.4j)
    capacitor = steps[0 * buses] * v * v.conj() * (0.2 * (buses == 0))
    builder.zero(power.real - p, names("active balance "))
    builder.zero(power.imag - q - capacitor, names("reactive balance "))
    builder.nonnegative(2 * on - p, names("most p "))
    builder.nonnegative(p - 0.4 * on, names("least p "))
    builder.nonnegative(on - q, names("most q "))
    builder.nonnegative(on + q, names("least q "))
    builder.minimize(p * rng.uniform(10, 14, count) + on * rng.uniform(1, 2, count))
    builder.minimize(0.01 * steps)
    builder.minimize_squares(p)
    return replace(builder.build(), integers=np.arange(3 * count, 4 * count + 1))


def searched(problem, **options):
    def judge(point):
        return problem.value(point), problem.violation(point)

    start = np.where(problem.variables.is_complex, 1.0 + 0j, 0.5)
    task = Task(problem, judge, [Ipopt(problem)], [start], groups=Groups.of_variables(problem))
    search = Search(task, OpfOptions(**{"threads": 1} | options), Deadline().within(60))
    run(search, default_strategy(problem))
    return search


@pytest.mark.parametrize(("seed", "threads"), [(0, 1), (1, 2)])
def test_the_tree_finds_the_best_choice_and_its_proof_is_exact(seed, threads):
    problem = ring(3, seed)
    search = searched(problem, threads=threads)
    solver = Ipopt(problem)
    costs = []
    for choice in product([0, 1], [0, 1], [0, 1], [0, 1, 2]):
        start = search.task.starts[0].copy()
        start[problem.integers] = choice
        point = solver(start, False, Deadline(), problem.integers).point
        costs += [problem.value(point)] * (problem.violation(point) < 1e-6)
    assert search.status == "optimal"
    assert search.value == pytest.approx(min(costs), rel=1e-4)
    assert search.bound <= min(costs) + 1e-6
    assert isinstance(search.proof, TreeProof)
    assert exact_bound(subject_of(problem), search.proof) == pytest.approx(search.bound, rel=1e-8)
