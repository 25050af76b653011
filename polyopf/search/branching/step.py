"""The steps that grow the tree, each with its list of plug-ins."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace

import numpy as np

from polyopf.errors import TooLargeError
from polyopf.model import Kind, Problem
from polyopf.presolve.rlt.convexity import ConvexRows
from polyopf.presolve.rlt.inequalities import ordinary_rows
from polyopf.search.branching.convex import ConvexRelaxator
from polyopf.search.branching.heuristics import LocalSearches, RoundAndSolve
from polyopf.search.branching.linear import LinearRelaxator, LinearTightening
from polyopf.search.branching.moments import MomentRelaxator
from polyopf.search.branching.propagators import Enclosures, Intervals, Probing
from polyopf.search.branching.reliability import ReliabilityBranching
from polyopf.search.branching.rules import LargestError
from polyopf.search.branching.selection import Selection
from polyopf.search.branching.semidefinite import SemidefiniteRelaxator
from polyopf.search.branching.simplex import LinearProgram, own_highs_threads
from polyopf.search.branching.visit import Plugins
from polyopf.search.core import Round, Search
from polyopf.search.dual.first_order import SecondOrderCones
from polyopf.search.primal.local_search import LocalSearch
from polyopf.search.relaxation import conic_job
from polyopf.search.scheduler import Job, side_by_side
from polyopf.search.solved import Solved
from polyopf.search.tree import Node

# Past these sizes, a linear program for each node is no longer cheap.
_MAX_TERMS = 20_000
_MAX_VARIABLES = 2000
# With fewer variables in each convex form, a linear program with tangents is as quick.
_MIN_CONVEX_VARIABLES = 6
# A convex node's program is dense, and its check has a column for each pair of variables.
_MAX_CONVEX_VARIABLES = 140
# A round of linear nodes takes half the tree's work so far, within these seconds. The longest is
# short enough to stay in the calling process, which holds the HiGHS program.
_MIN_LINEAR_SECONDS = 0.03
_MAX_LINEAR_SECONDS = 0.2
# A round of conic nodes takes these seconds, and at least this many nodes for each cold start.
_CONIC_SECONDS = 0.5
_MIN_CONIC_NODES = 3
# After this many nodes without any bound, there is none to be found.
_MAX_NODES_WITHOUT_BOUND = 600
# Compiling and checking a node take about this many passes over the problem, whatever its cones.
_NODE_PASSES = 4
# Nodes get second-order cones first only where the semidefinite program takes this many times as
# long. On smaller problems it is nearly as quick, and far stronger.
_MIN_SOC_SPEEDUP = 3.0


def linear_plugins(search: Search) -> Plugins:
    """For a real problem: linear programs, and more while it pays; or else convex programs."""
    is_general = isinstance(search.task.local_solvers[0], LocalSearch)
    heuristic = LocalSearches() if is_general else RoundAndSolve()
    if convex := _dense_convex_rows(search):
        return Plugins(
            propagators=(Enclosures(), Intervals()),
            relaxator=ConvexRelaxator(search.task.inequalities, convex),
            heuristics=(heuristic,),
            branching_rules=(LargestError(),),
        )
    count = len(search.task.problem.variables)
    program = LinearProgram(search.task.linearization)
    semidefinite = SemidefiniteRelaxator(search, program)
    return Plugins(
        propagators=(Enclosures(), Intervals()),
        relaxator=LinearRelaxator(program, semidefinite),
        stronger=(Probing(), LinearTightening(program), semidefinite),
        heuristics=(heuristic,),
        branching_rules=(ReliabilityBranching(count), LargestError(at_ends=True)),
    )


def _dense_convex_rows(search: Search) -> ConvexRows | None:
    """The rows of a convex quadratic problem, if tangents would be slow and a proof is possible."""
    small = len(search.task.problem.variables) <= _MAX_CONVEX_VARIABLES
    convex = search.task.convex_rows if small else None
    if convex is None or max(map(len, convex.cliques)) < _MIN_CONVEX_VARIABLES:
        return None
    variables = search.task.ranges
    ends = np.isfinite([variables.lower, variables.upper])
    return (
        convex if ends.any(axis=0).all() and ends[:, np.concatenate(convex.cliques)].all() else None
    )


def conic_plugins(search: Search, like: Solved | SecondOrderCones) -> Plugins:
    """For any problem: a relaxation `like` one of the root, after its second-order cones."""
    compiling = _NODE_PASSES * search.task.pass_seconds
    relaxators = [MomentRelaxator(like.plan, compiling + like.seconds)]
    cones = search.root.published(SecondOrderCones)
    if cones and _MIN_SOC_SPEEDUP * (compiling + cones.seconds) < compiling + like.seconds:
        relaxators.insert(0, MomentRelaxator(cones.plan, compiling + cones.seconds))
    return Plugins(
        propagators=(Intervals(),),
        relaxator=relaxators[0],
        stronger=relaxators[1:],
        heuristics=(RoundAndSolve(),),
        branching_rules=(LargestError(),),
    )


def can_linearize(problem: Problem) -> bool:
    """Whether a problem is real, and small and tame enough for `linear_branching`."""
    terms = len(problem.polynomials.row)
    small = terms <= _MAX_TERMS and len(problem.variables) <= _MAX_VARIABLES
    real = not problem.variables.is_complex.any() and not problem.squares.count
    return small and real and bool(ordinary_rows(problem).all())


@dataclass(frozen=True)
class TreeStatus:
    """What `linear_branching` publishes after each round."""

    idle: bool
    """The tree has no node left to visit, or has given up."""

    has_first_order: bool = False
    """The first box has had all that order 1 could give to a quadratic problem."""


@dataclass(frozen=True)
class MomentNodes:
    """Published when a linear tree is given up for one of moment relaxations, and at its end."""

    active: bool


@dataclass(frozen=True, eq=False)
class _Growing:
    """A tree's plug-ins and dives, its first box, and whether there was a point at its start."""

    selection: Selection
    top: Node
    had_point: bool


def linear_branching(search: Search, root: Node, growing: _Growing | None) -> Job | None:
    """Visit open nodes for a moment, with `linear_plugins`."""
    tree = search.tree
    if (moments := root.published(MomentNodes)) and moments.active:
        return None
    if growing is not None and _is_outdated(search, growing):
        growing = None
    if growing is not None and not _waiting(search):
        return None
    seconds = min(max(tree.work / 2 if growing else 0, _MIN_LINEAR_SECONDS), _MAX_LINEAR_SECONDS)

    def run() -> _Growing | None:
        with linear_turn(search):
            try:
                selection = growing.selection if growing else Selection(linear_plugins(search))
            except TooLargeError:
                search.publish(root, TreeStatus(idle=True))
                return None
            if growing is None:
                search.offer_tree()
            now = growing or _Growing(selection, root.children[0], search.point is not None)
            finished = _grow(search, now.selection, seconds, _waiting(search))
        _record(search)
        top = root.children[0]
        blind = top.proven == -np.inf and (tree.visits > _MAX_NODES_WITHOUT_BOUND or _stuck(search))
        gives_up = bool(blind or search.findings.unbounded)
        has_moments = tree.accounts[SemidefiniteRelaxator.__name__].total > 0
        has_moments = has_moments or not search.task.linearization.blocks
        search.publish(root, TreeStatus(finished or gives_up, has_moments and top.box.is_bounded))
        return None if gives_up else now

    return Job(run, seconds)


def conic_branching(search: Search, root: Node, selection: Selection | None) -> Job | None:
    """Visit open nodes for a moment, with `conic_plugins` and on all idle threads."""
    problem = search.task.problem
    like = root.relaxation or root.published(SecondOrderCones)
    if like is None or not (len(problem.integers) or (problem.variables.kind == Kind.REAL).any()):
        return None
    count = len(_waiting(search)) if search.tree.top else 1
    # A stuck leaf holds the bound down for good, but with integers other steps go on from there.
    if not count or (not len(problem.integers) and search.tree.weakest_stuck_leaf(search.enough)):
        return None
    seconds = max(_CONIC_SECONDS, _MIN_CONIC_NODES * like.seconds)

    def run() -> Selection:
        now = selection or Selection(conic_plugins(search, like))
        if search.tree.top is None:
            search.offer_tree()

        def work(leaves: list[Node]) -> None:
            _grow(search, now, seconds, leaves)

        side_by_side(search, work, sorted(_waiting(search), key=lambda leaf: leaf.known_bound))
        _record(search)
        return now

    return replace(conic_job(search, run, seconds), parallel=count > 1)


@contextmanager
def linear_turn(search: Search) -> Iterator[None]:
    """A turn of the linear plug-ins. Whatever time no other record takes counts as the solver's."""
    began = time.perf_counter()
    counted = sum(astuple(search.timings))
    with own_highs_threads():
        yield
    counted = sum(astuple(search.timings)) - counted
    search.spend("solver", time.perf_counter() - began - counted, 0.0)


def _grow(search: Search, selection: Selection, seconds: float, leaves: list[Node]) -> bool:
    """Work under some leaves for about these seconds; say if no open node is left there."""
    end = search.work + seconds
    return selection.grow(search, leaves, lambda: search.work < end and not search.done)


def _record(search: Search) -> None:
    search.record(Round(f"branch and bound, {search.tree.visits} nodes", search.bound))


def _waiting(search: Search) -> list[Node]:
    """The leaves that keep the gap open, and that a visit may help."""
    return [leaf for leaf in search.tree.open_leaves(search.enough) if not leaf.stuck]


def _stuck(search: Search) -> bool:
    """Whether a leaf without any bound cannot be split."""
    leaf = search.tree.weakest_stuck_leaf(np.inf)
    return leaf is not None and leaf.known_bound == -np.inf


def _is_outdated(search: Search, growing: _Growing) -> bool:
    """Whether the tree or its cutoff's point was given up, or a first one could give it ranges."""
    top = search.root.children[0]
    first_point = search.point is not None and not growing.had_point
    can_bound = first_point and not top.box.is_bounded and top.proven == -np.inf
    return top is not growing.top or can_bound or search.tree.cutoff < search.enough
