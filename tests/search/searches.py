"""Searches to try steps on."""

from polyopf.deadline import Deadline
from polyopf.opf.formulation import formulate
from polyopf.opf.grid import Grid
from polyopf.opf.task import grid_task
from polyopf.options import OpfOptions, PolynomialOptions
from polyopf.search.core import Search
from polyopf.search.primal.local_search import LocalSearch
from polyopf.search.relaxation import relax
from polyopf.search.scales import Scales
from polyopf.search.scheduler import Strategy, run
from polyopf.search.task import Task


def grid_search(network, cuts=False, **options):
    settings = OpfOptions(**{"threads": 1} | options)
    return Search(grid_task(formulate(Grid.of(network)), settings, cuts), settings, Deadline())


def problem_search(problem, groups=None, **options):
    scales = Scales.of(problem)
    task = Task(problem, scales.judge, [LocalSearch(scales)], groups=groups, known_scales=scales)
    return Search(task, PolynomialOptions(**{"threads": 1} | options), Deadline())


def follow(search, *steps):
    run(search, Strategy(first=steps))
    return search


def relaxed(problem, plan):
    """A search that has solved one relaxation."""
    search = problem_search(problem)
    relax(search, search.root, plan)
    return search
