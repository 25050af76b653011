"""Order 2 on many small cliques, where the moments gain most by not being of rank one.

Cliques that overlap share their fourth moments. For the same time, many of them prove far more
than a few large ones.
"""

import time
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import sparse

from polyopf.backends.resources import solve_seconds
from polyopf.compiler import Plan
from polyopf.compiler.cliques import containment, incidence
from polyopf.conic import Cones
from polyopf.model import Groups, Polynomials
from polyopf.model import monomials as mono
from polyopf.search.core import Search
from polyopf.search.dual.lagrangian import Lagrangian
from polyopf.search.relaxation import NO_TIME, conic_job, gap_tolerance, relax
from polyopf.search.scheduler import Job
from polyopf.search.solved import Solved
from polyopf.search.tree import Node

Clique = tuple[int, ...]

# The first cliques may take these seconds, or as long as order 1. Each round multiplies that.
_FIRST_SECONDS, _GROWTH = 0.5, 2.5
# A clique has about so many localizing blocks for each variable. With the products, the dense
# rows and the further iterations, it costs this many times what its cones alone would.
_LOCALIZED, _SLOWER = 10, 4.0
_LARGEST = 8  # variables in a clique
_WORTH_RAISING = 1e-3  # of the best score
_PROSPECT = 0.3  # the share of the gap that a first round is expected to close
# Within this many times the allowed gap, the first round goes at once, at this share of its size.
_WITHIN_REACH, _NEAR_SHARE = 2.0, 0.5
_SLOWEST = 5.0  # a slower pace is that of a solver that was still being compiled
_MARGIN = 1.4  # on an estimate of time: a solve that is stopped early proves little


@dataclass(frozen=True, eq=False)
class Cover:
    """The `last` relaxation, its lemmas, and its true time over the estimate.

    It is `finished` once no other clique is worth adding.
    """

    last: Solved
    pace: float = 1.0
    lemmas: int = 0
    finished: bool = False

    @property
    def cliques(self) -> frozenset[Clique]:
        return frozenset(clique for clique, _ in self.last.plan.raised)


def uses_small_cliques(search: Search) -> bool:
    """Their scores need a point, and the options may ask for other cliques."""
    options = search.options
    other = search.task.raise_count or options.dense or options.hierarchy == "real"
    return search.point is not None and search.task.groups is not None and not other


def raise_small_cliques(search: Search, node: Node, cover: Cover | None) -> Job | None:
    """Each round solves with more cliques, and under the latest ranges."""
    first = node.relaxation
    if first is None or not uses_small_cliques(search) or (cover and cover.finished):
        return None
    now, prices = cover or Cover(first, pace=max(first.pace, 1.0)), _prices(search)
    spent, base = _seconds(now.cliques, prices), first.seconds + 4 * search.task.pass_seconds
    near = search.gap < _WITHIN_REACH * search.options.gap
    wanted = max(_GROWTH * spent, first.seconds * (_NEAR_SHARE if near else 1), _FIRST_SECONDS)
    most = search.deadline.remaining / (_MARGIN * min(now.pace, _SLOWEST)) - base
    # Once the pace is known, a round that leaves no time for a larger one takes what there is.
    allowed = most if cover and most < 2 * wanted + base else min(wanted, most)
    if allowed <= spent:
        return Job(lambda: search.note(obstacle=NO_TIME), 0.0)

    def run() -> Cover:
        cliques = _grown(now.cliques, _scores(search, node, now.last), prices, allowed)
        lemmas = len(node.tightening.lemmas)
        if cliques == now.cliques and (not cliques or lemmas == now.lemmas):
            return replace(now, finished=True)
        plan, raised = _plan(search, node, first.plan, cliques)
        note = f"{len(cliques)} clique" + "s" * (len(cliques) > 1)
        note += f", {lemmas} ranges" * bool(lemmas)
        began = time.perf_counter()
        solved = relax(search, node, plan, note, raised, tolerance=gap_tolerance(search))
        if solved is None or not solved.usable:
            return replace(now, finished=True)
        seconds = base + _seconds(cliques, prices)
        search.spend("solver", 0.0, max(seconds - solved.seconds, 0.0))
        pace = (time.perf_counter() - began) / seconds
        return Cover(solved, pace, lemmas, finished=cliques == now.cliques)

    job = conic_job(search, run, base + allowed, if_ended=replace(now, finished=True))
    return replace(job, due=most < wanted, prospect=np.inf if cover or near else _PROSPECT)


def _prices(search: Search) -> dict[int, float]:
    """The seconds that a clique of each size adds to a solve."""

    def seconds(size: int) -> float:
        hermitian = (size * (size + 1) - 1, *[2 * size - 1] * (_LOCALIZED * size))
        cones = Cones(semidefinite=(*hermitian, size**2 + 1), hermitian=(*range(len(hermitian)),))
        return solve_seconds(cones, search.backend) - solve_seconds(Cones(), search.backend)

    return {size: _SLOWER * seconds(size) for size in range(2, _LARGEST + 1)}


def _seconds(cliques: frozenset[Clique], prices: dict[int, float]) -> float:
    return sum(prices[len(clique)] for clique in cliques)


def _scores(search: Search, node: Node, last: Solved) -> dict[Clique, float]:
    """A group scores as all its links together, and two links of one group as the lesser.

    A link is a pair of variables that share a term. Its score is the determinant of their moments,
    times the Lagrangian's entry for them.
    """
    groups, problem = search.task.groups, node.base
    assert groups is not None
    ends, links = _links(groups, len(problem.variables))
    x, y = (problem.variables.polynomials[end] for end in ends.T)
    xx, yy, xy = (last.expected(problem, a * b.conj()) for a, b in ((x, x), (y, y), (x, y)))
    score = (xx * yy).real - np.abs(xy) ** 2
    if lagrangian := Lagrangian.of(search):
        score *= np.abs(lagrangian.form.matrix[ends[:, 0], ends[:, 1]])
    score *= score > _WORTH_RAISING * score.max(initial=0)
    scores: dict[Clique, float] = {}
    members = groups.support(len(problem.variables)).sorted_indices()
    for group in np.flatnonzero(links @ score).tolist():
        own = links.indices[links.indptr[group] : links.indptr[group + 1]]
        whole = members.indices[members.indptr[group] : members.indptr[group + 1]]
        pairs = combinations(own[score[own] > 0].tolist(), 2)
        found = [(np.unique(ends[[a, b]]), min(score[a], score[b])) for a, b in pairs]
        for variables, value in (*found, (whole, score[own].sum())):
            clique = tuple(variables.tolist())
            scores[clique] = max(scores.get(clique, 0.0), value)
    return scores


def _links(groups: Groups, count: int) -> tuple[np.ndarray, sparse.csr_array]:
    """The two variables of each link, and ones where a group has a link."""
    stack = groups.polynomials
    held = Polynomials.of_monomials(stack.monomials).support(count).sorted_indices()
    terms = np.flatnonzero(np.diff(held.indptr) == 2)
    ends = held[terms].indices.reshape(-1, 2)
    place, link = mono.number(ends)
    places, shape = (groups.owner[stack.row[terms]], link), (len(groups), len(place))
    return ends[place], sparse.csr_array((np.ones(len(link)), places), shape).sign()


def _grown(
    cliques: frozenset[Clique],
    scores: dict[Clique, float],
    prices: dict[int, float],
    seconds: float,
) -> frozenset[Clique]:
    """Add those that score most for their price, while all together take at most the `seconds`."""

    def parts(clique: Clique) -> set[Clique]:
        return {part for size in range(2, len(clique)) for part in combinations(clique, size)}

    chosen, left = set(cliques), seconds - _seconds(cliques, prices)
    covered = chosen.union(*map(parts, chosen))
    small = (clique for clique in scores if len(clique) in prices)
    for clique in sorted(small, key=lambda clique: -scores[clique] / prices[len(clique)]):
        if clique in covered or prices[len(clique)] > 2 * left:
            continue
        inside = parts(clique)
        price = prices[len(clique)] - _seconds(frozenset(chosen & inside), prices)
        if price <= left:
            chosen, left = (chosen - inside) | {clique}, left - price
            covered |= inside | {clique}
    return frozenset(chosen)


def _plan(
    search: Search, node: Node, base: Plan, cliques: frozenset[Clique]
) -> tuple[Plan, np.ndarray]:
    """With the omitted cuts that the cliques hold. Also the groups that they hold."""
    assert search.task.groups is not None
    count, omitted = len(node.base.variables), np.array(base.omitted, int)
    sets = incidence(sorted(cliques), count)
    held = containment(node.base.constraints.support(count)[omitted], sets)[0]
    plan = replace(
        base,
        raised=tuple((clique, 2) for clique in sorted(cliques)),
        hierarchy="phase" if search.options.hierarchy == "auto" else base.hierarchy,
        omitted=tuple(np.delete(omitted, held).tolist()),
        factors=len(search.task.problem.constraints),
    )
    return plan, np.unique(containment(search.task.groups.support(count), sets)[0])
