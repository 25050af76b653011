"""Order 2 on many small cliques, where the moments gain most by not being of rank one.

Cliques that overlap share their fourth moments. For the same time, many of them prove far more
than a few large ones.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import sparse

from polyopf.backends.resources import solve_seconds
from polyopf.compiler import Plan
from polyopf.compiler.cliques import containment, incidence
from polyopf.conic import Cones
from polyopf.model import Groups, Polynomials, Problem
from polyopf.model import monomials as mono
from polyopf.search.core import Search
from polyopf.search.dual.lagrangian import pair_weights
from polyopf.search.relaxation import NO_TIME, conic_job, gap_tolerance, relax
from polyopf.search.scheduler import Job
from polyopf.search.solved import Solved
from polyopf.search.tree import Node

Clique = tuple[int, ...]

# The first cliques may take as long as order 1, or these seconds: fewer are not worth a solve.
_MIN_SECONDS = 0.5
# Each round multiplies the cliques' seconds by this, so all rounds cost little more than the last.
_GROWTH = 2.5
# A larger clique costs more than all the small ones within it, and proves little more.
_MAX_CLIQUE_VARIABLES = 8
# With its dense rows and the further iterations, a clique takes this many times what its cones
# alone would.
_CLIQUE_SLOWDOWN = 4.0
# A pair that scores under this share of the best is at rank one but for the solver's noise.
_MIN_SCORE_SHARE = 1e-3
# The share of the gap that a first round is expected to close.
_EXPECTED_GAIN = 0.3
# A solve that takes more than this many times its estimate had to wait for the solver to compile.
_MAX_PACE = 5.0
# Estimates are stretched by this against the deadline, since a solve cut short proves little.
_TIME_MARGIN = 1.4


@dataclass(frozen=True, eq=False)
class LastCliques:
    """Published once no small clique is left to add: the last relaxation that was `solved`."""

    solved: Solved


@dataclass(frozen=True, eq=False)
class _Progress:
    """The `last` relaxation, its true time over the estimate, and how many lemmas it had."""

    last: Solved
    pace: float
    lemmas: int = 0
    finished: bool = False


def uses_small_cliques(search: Search) -> bool:
    """Whether the step applies: it needs a point and groups, and options that name no cliques."""
    options = search.options
    other = search.task.raise_count or options.dense or options.hierarchy == "real"
    return search.point is not None and search.task.groups is not None and not other


def raise_small_cliques(search: Search, node: Node, progress: _Progress | None) -> Job | None:
    """Solve with more cliques of order 2 than the last round, and under the latest ranges.

    The scheduler rates it by its own bound, which may start below that of dual scaling.
    """
    first = node.relaxation
    groups = search.task.groups
    if first is None or groups is None or not uses_small_cliques(search):
        return None
    now = progress or _Progress(first, max(first.pace, 1.0))
    if now.finished:
        return Job(lambda: search.publish(node, LastCliques(now.last)), 0.0, urgent=True)
    old = frozenset(clique for clique, _ in now.last.plan.raised)
    prices = _prices(search)
    # These are estimated seconds: of a round without cliques, and of what the cliques may add.
    overhead = first.seconds + 4 * search.task.pass_seconds
    nearly_closed = search.gap < 2 * search.options.gap
    least = max(first.seconds / 2 if nearly_closed else first.seconds, _MIN_SECONDS)
    wanted = max(_GROWTH * _seconds(old, prices), least)
    available = search.deadline.remaining / (_TIME_MARGIN * min(now.pace, _MAX_PACE)) - overhead
    # Once the pace is known, a round that leaves no time for a larger one takes what there is.
    is_last = progress is not None and available < 2 * wanted + overhead
    allowed = available if is_last else min(wanted, available)
    if allowed <= _seconds(old, prices):
        return Job(lambda: search.note(obstacle=NO_TIME), 0.0)

    finished = replace(now, finished=True)
    reached = now.last.bound

    def run() -> _Progress:
        nonlocal reached
        cliques = _grown(old, _scores(search, node.base, groups, now.last), prices, allowed)
        lemmas = len(node.tightening.lemmas)
        if cliques == old and (not cliques or lemmas == now.lemmas):
            return finished
        sets = incidence(sorted(cliques), len(node.base.variables))
        raised = np.unique(containment(groups.support(sets.shape[1]), sets)[0])
        plan = _plan(search, node.base, first.plan, sets)
        note = f"{len(cliques)} clique" + "s" * (len(cliques) > 1)
        note += f", {lemmas} ranges" if lemmas else ""
        began = time.perf_counter()
        solved = relax(search, node, plan, note, raised, tolerance=gap_tolerance(search))
        if solved is None or not solved.usable:
            return finished
        reached = max(reached, solved.bound)
        seconds = overhead + _seconds(cliques, prices)
        search.spend("solver", 0.0, max(seconds - solved.seconds, 0.0))
        return _Progress(solved, (time.perf_counter() - began) / seconds, lemmas, cliques == old)

    job = conic_job(search, run, overhead + allowed, if_ended=finished)
    urgent = available < wanted or (nearly_closed and not progress)
    expected = job.expected_gain if progress else _EXPECTED_GAIN
    return replace(job, urgent=urgent, expected_gain=expected, bound=lambda: reached)


def _prices(search: Search) -> dict[int, float]:
    """The seconds that a clique adds to a solve, by its number of variables."""

    def seconds(size: int) -> float:
        localizing = [2 * size - 1] * (10 * size)  # about ten limits and cuts for each variable
        hermitian = (size * (size + 1) - 1, *localizing)
        cones = Cones(semidefinite=(*hermitian, size**2 + 1), hermitian=(*range(len(hermitian)),))
        return solve_seconds(cones, search.backend) - solve_seconds(Cones(), search.backend)

    return {size: _CLIQUE_SLOWDOWN * seconds(size) for size in range(2, _MAX_CLIQUE_VARIABLES + 1)}


def _seconds(cliques: Iterable[Clique], prices: dict[int, float]) -> float:
    return sum(prices[len(clique)] for clique in cliques)


def _scores(search: Search, problem: Problem, groups: Groups, last: Solved) -> dict[Clique, float]:
    """The candidate cliques, each with what it may gain: the groups, and two pairs of one group.

    A pair is two variables that share a term. It scores the determinant of their moments times
    their weight in the Lagrangian. A group scores the sum of its pairs, and two pairs the lesser.
    """
    pairs, owned = _pairs(groups, len(problem.variables))
    score = last.determinants(problem, pairs) * pair_weights(search, pairs)
    score *= score > _MIN_SCORE_SHARE * score.max(initial=0)
    scores: dict[Clique, float] = {}
    members = groups.support(len(problem.variables)).sorted_indices()
    for group in np.flatnonzero(owned @ score).tolist():
        own = owned.indices[owned.indptr[group] : owned.indptr[group + 1]]
        whole = members.indices[members.indptr[group] : members.indptr[group + 1]]
        both = combinations(own[score[own] > 0].tolist(), 2)
        found = [(np.unique(pairs[[a, b]]), min(score[a], score[b])) for a, b in both]
        for variables, value in (*found, (whole, score[own].sum())):
            clique = tuple(variables.tolist())
            scores[clique] = max(scores.get(clique, 0.0), value)
    return scores


def _pairs(groups: Groups, count: int) -> tuple[np.ndarray, sparse.csr_array]:
    """The distinct pairs of variables of the groups' terms, and ones where a group has a pair."""
    stack = groups.polynomials
    held = Polynomials.of_monomials(stack.monomials).support(count).sorted_indices()
    terms = np.flatnonzero(np.diff(held.indptr) == 2)
    pairs = held[terms].indices.reshape(-1, 2)
    place, pair = mono.number(pairs)
    places = groups.owner[stack.row[terms]], pair
    owned = sparse.csr_array((np.ones(len(pair)), places), (len(groups), len(place)))
    return pairs[place], owned.sign()


def _grown(
    cliques: frozenset[Clique],
    scores: dict[Clique, float],
    prices: dict[int, float],
    seconds: float,
) -> frozenset[Clique]:
    """Add those that score most for their price, while all together take at most the `seconds`."""

    def subsets(clique: Clique) -> set[Clique]:
        return {part for size in range(2, len(clique)) for part in combinations(clique, size)}

    chosen = set(cliques)
    seconds_left = seconds - _seconds(cliques, prices)
    covered = chosen.union(*map(subsets, chosen))
    small = (clique for clique in scores if len(clique) in prices)
    for clique in sorted(small, key=lambda clique: -scores[clique] / prices[len(clique)]):
        if clique in covered or prices[len(clique)] > 2 * seconds_left:
            continue
        inside = subsets(clique)
        price = prices[len(clique)] - _seconds(chosen & inside, prices)
        if price <= seconds_left:
            chosen = (chosen - inside) | {clique}
            seconds_left -= price
            covered |= inside | {clique}
    return frozenset(chosen)


def _plan(search: Search, problem: Problem, base: Plan, cliques: sparse.csr_array) -> Plan:
    """`base` with order 2 on the rows of `cliques`, and with the omitted cuts that they hold."""
    omitted = np.array(base.omitted, int)
    held = containment(problem.constraints.support(len(problem.variables))[omitted], cliques)[0]
    sets = np.split(cliques.indices, cliques.indptr[1:-1])
    return replace(
        base,
        raised=tuple((tuple(variables.tolist()), 2) for variables in sets),
        hierarchy="phase" if search.options.hierarchy == "auto" else base.hierarchy,
        omitted=tuple(np.delete(omitted, held).tolist()),
    )
