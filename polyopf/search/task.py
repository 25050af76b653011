"""What a front end gives the engine: data, and never a subclass."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.sparse.csgraph import connected_components

from polyopf.compiler.chordal import maximal_cliques
from polyopf.deadline import Deadline
from polyopf.model import Groups, Polynomials, Problem, Variables
from polyopf.model.certificate import Certificate
from polyopf.presolve.bounds import derive_bounds
from polyopf.presolve.rlt.columns import interactions
from polyopf.presolve.rlt.convexity import ConvexRows
from polyopf.presolve.rlt.inequalities import Inequalities
from polyopf.presolve.rlt.linearization import Linearization
from polyopf.proofs.boxes import Box
from polyopf.search.scales import Scales

# Measured seconds to compile or check a first-order relaxation: in any case, and for each term.
_PASS_SECONDS = 4e-3
_TERM_SECONDS = 3e-6


@dataclass(frozen=True, eq=False)
class LocalSolution:
    """Where a local solve ended, which may be infeasible, and the iterations that it took.

    Its Lagrangian is `weights @ problem.polynomials` plus a constant, with squares and norms
    replaced by their tangents at the point.
    """

    point: np.ndarray
    weights: np.ndarray | None = None
    converged: bool = False
    iterations: int = 0


NONE_FIXED = np.zeros(0, int)


class LocalSolver(Protocol):
    """Finds a local minimizer of the problem."""

    def __call__(
        self, start: np.ndarray, near: bool, deadline: Deadline, fixed: np.ndarray = NONE_FIXED
    ) -> LocalSolution:
        """Solve from a start, which may be `near` a solution already.

        `fixed` lists real variables that keep their values in `start`.
        """


Judge = Callable[[np.ndarray], tuple[float, float]]
"""Gives a point's value and its largest violation."""


@dataclass(frozen=True, eq=False)
class Task:
    """A problem, and what its front end knows beyond it. Functions are called only if needed."""

    problem: Problem
    judge: Judge

    local_solvers: Sequence[LocalSolver] = ()
    """The usual one, and those to fall back on where it stalls."""

    starts: Sequence[np.ndarray] = ()

    certificates: Callable[[], Iterable[tuple[str, Certificate]]] = tuple
    """Named certificates that cost next to nothing."""

    with_cuts: Callable[[], Problem] | None = None
    """The problem with redundant constraints appended."""

    groups: Groups | None = None

    mismatch: float = 1e-4
    """A group that misses rank one by less than this counts as rank one."""

    raise_count: int | None = None
    """The groups to raise in a round; by default, as many as pays."""

    penalty: Callable[[float], Polynomials] | None = None
    """Given about the optimal cost: a term of that size which draws relaxations toward rank one."""

    known_scales: Scales | None = None
    """If these are given, a cost under 1 in size is held to its own scale."""

    sign: int = field(default=1, kw_only=True)
    """Progress shows values times this: -1 where the user's problem is a maximization."""

    variant: str = field(default="", kw_only=True)
    """What progress calls a problem that is not the user's own, such as "penalized"."""

    given_start: np.ndarray | None = field(default=None, kw_only=True)
    """A point that is thought to be near a solution. Local solves try it before the `starts`."""

    split_first: np.ndarray = field(default_factory=lambda: NONE_FIXED, kw_only=True)
    """Integer variables that the tree splits before all others, while any is fractional."""

    @cached_property
    def bounded(self) -> Problem:
        """The problem with the bounds that its constraints imply."""
        return derive_bounds(self.problem)

    @cached_property
    def inequalities(self) -> Inequalities:
        """The problem's real rows, by which the boxes of the tree are narrowed."""
        return Inequalities(self.problem)

    @cached_property
    def ranges(self) -> Variables:
        """The variables with some implied bounds: the tree's quick ones, if those are finite."""
        variables = self.problem.variables
        if np.isfinite(variables.upper - variables.lower).all():
            return variables
        box = Box.whole(self.inequalities)
        box.propagate(np.inf)
        if box.empty or not box.is_bounded:
            return self.bounded.variables
        return replace(variables, lower=box.lower, upper=box.upper)

    @cached_property
    def linearization(self) -> Linearization:
        """The linear rows of a real problem on any box. Raises `TooLargeError` if too many."""
        given = self.inequalities
        # Products of linear rows shape a polytope. With discrete variables, cheap nodes gain more.
        has_polytope = (given.signed & (given.rows.degrees == 1)).any()
        completed = has_polytope and not given.discrete.any()
        graph = interactions(given.shaping_rows, len(given.lower), completed)
        return Linearization(given, maximal_cliques(graph, np.unique(graph.indices)))

    @cached_property
    def convex_rows(self) -> ConvexRows | None:
        """The rows of a real quadratic problem, if it is convex but for its discrete variables."""
        return ConvexRows.of(self.inequalities) if self.inequalities.complete else None

    @cached_property
    def largest_component(self) -> int:
        """The most variables that chains of products join."""
        terms = Polynomials.of_monomials(self.problem.polynomials.monomials)
        held = terms.support(len(self.problem.variables))
        return int(np.bincount(connected_components(held.T @ held, directed=False)[1]).max())

    @cached_property
    def scales(self) -> Scales:
        return self.known_scales or Scales.of(self.problem)

    @property
    def unit(self) -> float:
        """The least size that a cost is taken to have."""
        return self.known_scales.unit if self.known_scales else 1.0

    @cached_property
    def pass_seconds(self) -> float:
        """About the time of one pass over the problem, such as compiling it or checking a bound."""
        return _PASS_SECONDS + _TERM_SECONDS * len(self.problem.polynomials.row)
