"""The bounding steps on a network's problem with rows and variables added, in a random order."""

from dataclasses import replace

import numpy as np
import pytest

from polyopf import opf
from polyopf.deadline import Deadline
from polyopf.model import Constraints, Kind, Problem, ProblemBuilder
from polyopf.proofs.remainder import proven_bound
from polyopf.search.core import Search
from polyopf.search.dual.cuts import wide_cuts
from polyopf.search.dual.first_order import first_order, narrow_plan, second_order_cones
from polyopf.search.dual.lagrangian import lagrangian_test
from polyopf.search.dual.regional import regional_proof
from polyopf.search.dual.regional.regions import reduce
from polyopf.search.dual.small_cliques import raise_small_cliques
from polyopf.search.dual.tightening import tighten_bounds
from polyopf.search.primal.ipopt import Ipopt
from polyopf.search.primal.local_solve import local_solve
from polyopf.search.task import Task
from tests.search.searches import follow, grid_search


class Study:
    """A builder that holds a case's problem. `v` are its voltages, and `cost` its objective."""

    def __init__(self, case):
        self.plain = grid_search(opf.load_network(case), cuts=True)
        problem = self.plain.task.problem
        self.builder = ProblemBuilder()
        self.old = self.builder.variables(problem.variables.names, problem.variables.kind)
        self.builder.add(problem.constraints[~problem.constraints.redundant])
        self.builder.minimize_squares(problem.squares)
        self.is_voltage = problem.variables.is_complex
        self.v = self.old[self.is_voltage]
        self.cost = problem.objective

    def magnitudes(self):
        names = [f"m{k}" for k in range(self.v.count)]
        m = self.builder.variables(names, Kind.REAL, 0.8, 1.2)
        self.builder.zero(m * m - self.v * self.v.conj(), names)
        return m

    def search(self, **options):
        """After a local solve. Variables are shuffled, and cuts come before and after the rows."""
        self.builder.minimize(self.cost)
        built = self.builder.build()
        task = self.plain.task
        stronger = self.plain.root.problem
        order = np.random.default_rng(0).permutation(len(built.variables))
        columns = {"names": tuple(built.variables.names[i] for i in order)}
        for name in ("kind", "lower", "upper", "nominal"):
            column = getattr(built.variables, name).copy()
            column[: self.old.count] = getattr(stronger.variables, name)
            columns[name] = column[order]
        variables = replace(built.variables, **columns)
        images = variables.polynomials[np.argsort(order)]

        def moved(record, *names):
            return replace(record, **{n: getattr(record, n).substituted(images) for n in names})

        rows = moved(built.constraints, "polynomials")
        shuffled = moved(built, "objective", "squares")
        problem = Problem(variables, shuffled.objective, shuffled.squares, rows)
        cuts = moved(stronger.constraints[stronger.constraints.redundant], "polynomials")
        with_cuts = replace(
            problem,
            constraints=Constraints.concatenate([cuts[::2], rows, cuts[1::2]]),
            identities=moved(stronger.identities, "factors", "products", "roots"),
        )
        start = np.append(task.starts[0], np.ones(len(order) - self.old.count))[order]
        task = Task(
            problem,
            lambda point: (problem.value(point), problem.violation(point)),
            [Ipopt(problem)],
            [start],
            with_cuts=lambda: with_cuts,
            groups=moved(task.groups, "polynomials"),
            mismatch=task.mismatch,
        )
        search = Search(task, replace(self.plain.options, **options), Deadline())
        assert follow(search, local_solve).point is not None
        return search


def voltage_profile(study):
    """Magnitudes in the objective, and in a row that sums over all buses."""
    m = study.magnitudes()
    study.cost += ((m - 1.06) * (m - 1.06)).summed() * 10
    study.builder.nonnegative(m.summed() - m.count, ["mean magnitude"])


def fixed_phase(study):
    """Rows that change when all voltages turn."""
    study.builder.zero(study.v[:1].imag, ["reference"])
    study.builder.nonnegative(study.v[:1].real, ["sign"])


def unbounded_epigraph(study):
    """The objective is linear in a variable that only the cost bounds from above."""
    t = study.builder.variables(["t"], Kind.LINEAR, 0.0)
    study.builder.nonnegative(t * 1e3 - study.cost, ["cost"])
    study.cost = t * 1e3


def shared_budget(study):
    """Each bus has a linear variable that earns money, and one row limits their sum."""
    names = [f"x{k}" for k in range(study.v.count)]
    x = study.builder.variables(names, Kind.LINEAR, 0.0, 1.0)
    study.builder.nonnegative(study.v * study.v.conj() - x * 0.1, names)
    study.builder.nonnegative(10.5 - x.summed(), ["budget"])
    study.cost -= (x * np.linspace(1, 2, x.count)).summed()


ADDITIONS = [voltage_profile, fixed_phase, unbounded_epigraph, shared_budget]


def extended(case, add, **options):
    study = Study(case)
    add(study)
    return study.search(**options)


def assert_closed(search):
    assert search.status == "optimal"
    assert search.bound <= search.value + 1e-7 * abs(search.value)


@pytest.mark.parametrize("add", ADDITIONS)
def test_the_lagrangian_test_proves_an_exact_case(add):
    assert_closed(follow(extended("case14", add), lagrangian_test))


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize("add", ADDITIONS)
def test_regions_stay_small_and_leave_the_sums_over_the_network_dualized(add, monkeypatch):
    kept = set()

    def watched(*given):
        reduced = reduce(*given)
        kept.update(reduced.problem.constraints.labels)
        return reduced

    monkeypatch.setattr("polyopf.search.dual.regional.step.reduce", watched)
    search = follow(extended("case118", add, gap=2e-5), lagrangian_test)
    assert search.status == "feasible"
    assert_closed(follow(search, regional_proof))
    assert proven_bound(search.root.problem, search.proof) == search.bound
    assert kept
    assert kept.isdisjoint({"budget", "mean magnitude", "cost"})
    assert int(search.rounds[-1].step.removeprefix("regions of ")) < 70


@pytest.mark.parametrize("add", ADDITIONS)
def test_each_relaxation_is_stronger_than_the_last_until_the_gap_closes(add):
    search = extended("pglib_opf_case5_pjm", add, gap=1e-5)
    bounds = [follow(search, step).bound for step in (second_order_cones, first_order, wide_cuts)]
    assert -np.inf < bounds[0] < bounds[1] <= bounds[2] < search.enough
    assert_closed(follow(search, raise_small_cliques))


@pytest.mark.parametrize("add", ADDITIONS)
def test_tightening_closes_most_of_a_gap_if_all_variables_are_bounded(add):
    search = follow(extended("pglib_opf_case3_lmbd__api", add, gap=5e-4), first_order)
    before = search.gap
    follow(search, tighten_bounds)
    assert search.bound <= search.value
    assert search.gap == before if add is unbounded_epigraph else search.gap < before / 5


def test_a_fixed_phase_leaves_the_rank_one_point_of_an_exact_relaxation():
    search = follow(extended("case14", fixed_phase), first_order)
    assert search.root.relaxation.point == pytest.approx(search.point, abs=1e-2)


def test_only_cuts_that_would_enlarge_cliques_are_omitted():
    builder = ProblemBuilder()
    x = builder.variables(list("abcd"), Kind.REAL, -1.0, 1.0)
    chain = x[:3] * x[1:]
    builder.nonnegative(x[:1] * x[2:3] + 1, ["wide"], redundant=True)
    builder.nonnegative(chain.summed() + (x * x).summed() + 3, ["dense"], redundant=True)
    builder.nonnegative(x[:1] * x[3:] + 0.5, ["needed"])
    builder.minimize(chain)
    problem = builder.build()
    plan = narrow_plan(grid_search(opf.load_network("case9")).options, problem)
    assert [problem.constraints.labels[i] for i in plan.omitted] == ["wide"]
