"""The regional proof: relax only the few spots where the Lagrangian is not convex."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polyopf.backends.resources import solve_seconds
from polyopf.compiler import Plan
from polyopf.compiler.driver import outline
from polyopf.model import Groups, Kind, Polynomials
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate
from polyopf.model.reformulation import Reformulation
from polyopf.search.core import Search
from polyopf.search.dual.forms import Elimination, eliminate
from polyopf.search.dual.lagrangian import Lagrangian
from polyopf.search.dual.regional.regions import Reduced, reduce, shortfalls
from polyopf.search.relaxation import (
    compile_relaxation,
    conic_job,
    first_plan,
    read_solution,
    record,
    solve_program,
)
from polyopf.search.scheduler import Job
from polyopf.search.tree import Node

_PASSES = 5  # over the whole problem, which the step takes about
_TIME_SHARE = 0.25  # of the time that is left
_FIRST_RADIUS = 2  # links around a negative pivot: its neighbours' constraints are kept too
_SHIFT = 0.02  # of the allowed gap
# Past this share of the variables, the whole relaxation costs little more and proves more.
_LARGEST_SHARE = 0.3
# Seconds of solving for each variable, over all rounds: about two whole relaxations of order 1,
# and about one in second-order cones. Fewer variables than these count as so many.
_SECONDS, _QUICK_SECONDS, _FEW = 3e-3, 4e-4, 200
_PROGRESS, _STALLS = 0.3, 2  # give up after this many rounds in a row close less of the gap
_LOOSE = 0.2  # of a spot's worst mismatch: the groups around which it grows
_RAISED_PER_SPOT, _LARGEST_RAISED = 2, 6  # groups a round, and variables in one


@dataclass(frozen=True, eq=False)
class _Paused:
    """The cost that was last worked on and, if that work may go on, where it stood."""

    value: float
    mask: np.ndarray | None = None
    raised: np.ndarray | None = None
    stalls: int = 0
    best: float = -np.inf


def quick_regional_proof(search: Search, node: Node, last: _Paused | None) -> Job | None:
    """The first rounds of `regional_proof`: those that cost less than any whole relaxation."""
    return None if last else _job(search, node, None, _QUICK_SECONDS)


def regional_proof(search: Search, node: Node, last: _Paused | None) -> Job | None:
    """Grow and raise each spot that falls short, until the gap closes or that stops paying."""
    last = last or node.memory.get(quick_regional_proof)
    if last is None or search.value < last.value - search.slack(last.value):
        return _job(search, node, None, _SECONDS)
    return None if last.mask is None else _job(search, node, last, _SECONDS)


def _job(search: Search, node: Node, last: _Paused | None, seconds: float) -> Job | None:
    base, groups = first_plan(search.options), search.task.groups
    if groups is None or base.dense or base.hierarchy == "real":
        return None
    if node.tightening.lemmas or (lagrangian := Lagrangian.of(search)) is None:
        return None
    problem, over = node.problem, _Paused(search.value)

    def run() -> _Paused:
        steps = lagrangian.multipliers.restatement
        watched = replace(
            groups, polynomials=steps.reformulated_polynomials(problem, groups.polynomials)
        )
        whole = lagrangian.with_cuts(search.task.problem, problem)
        return _prove(search, node, whole, watched, last or over, seconds) or over

    return conic_job(search, run, _PASSES * search.task.pass_seconds, _TIME_SHARE, over)


def _prove(
    search: Search,
    node: Node,
    lagrangian: Lagrangian,
    groups: Groups,
    last: _Paused,
    seconds: float,
) -> _Paused | None:
    """Go on from `last`. If the `seconds` for each variable run out, say where that was."""
    region = _Region(lagrangian, groups, search.task.mismatch)
    if last.mask is not None and last.raised is not None:
        region.mask, region.raised = last.mask.copy(), last.raised.copy()
    plain, base = Reformulation.plain(lagrangian.problem), first_plan(search.options)
    budget, stalls, best = seconds * max(region.curved.sum(), _FEW), last.stalls, last.best
    while not search.done and stalls < _STALLS and (outside := region.eliminate_rest()):
        reduced, plan = reduce(lagrangian, region.mask, outside), region.plan(base)
        budget -= solve_seconds(outline(reduced.problem, plan, plain), search.backend)
        if budget < 0:
            paused = replace(last, mask=region.mask, raised=region.raised, stalls=stalls, best=best)
            return paused if seconds < _SECONDS else None
        if (compiled := compile_relaxation(search, reduced.problem, plan, plain)) is None:
            break
        solution = solve_program(search, compiled.emitted.program)
        solved = read_solution(search, compiled, solution, partial(_offer, search, node, reduced))
        if not solved.usable:
            break
        missed = solved.mismatches(reduced.problem, groups)
        missed *= region.sets @ (region.curved & ~region.mask) == 0
        raised = tuple(groups.labels[g] for g in np.flatnonzero(region.raised))
        record(search, f"regions of {region.mask.sum()}", replace(solved, mismatch=missed), raised)
        stalled = search.value - solved.bound > (1 - _PROGRESS) * (search.value - best)
        stalls, best = stalls + 1 if stalled else 0, max(best, solved.bound)
        short = shortfalls(reduced, solved, lagrangian.point)
        order = np.argsort(short)
        failing = order[np.cumsum(short[order]) > search.slack(search.value) / 2]
        size = region.size
        # After a stall it is the fixed multipliers that hold the bound down, not the mismatches.
        region.extend(reduced, failing, missed * (not stalled))
        if region.size == size:
            break
    return None


def _offer(search: Search, node: Node, reduced: Reduced, certificate: Certificate) -> float:
    return search.offer_certificate(node, reduced.completed(certificate))


class _Region:
    """The variables under `mask` stay, and the groups under `raised` get order 2."""

    def __init__(self, lagrangian: Lagrangian, groups: Groups, tolerance: float) -> None:
        problem, count = lagrangian.problem, len(lagrangian.problem.variables)
        self._shift, self._tolerance = _SHIFT * lagrangian.unit_shift, tolerance
        self._form = lagrangian.form
        needed = replace(problem, constraints=problem.constraints[~problem.constraints.redundant])
        terms = needed.polynomials.monomials
        held = Polynomials.of_monomials(terms[mono.degrees(terms) > 1]).support(count)
        self._links = (held.T @ held).tocsr()
        self.curved = problem.variables.kind != Kind.LINEAR
        self.sets = groups.support(count)
        # Variables in terms outside the form cannot be eliminated.
        self.mask = self._around((self._form.rest.support(count).sum(axis=0) > 0) & self.curved, 1)
        self.raised = np.zeros(self.sets.shape[0], bool)

    @property
    def size(self) -> int:
        return int(self.mask.sum() + self.raised.sum())

    def eliminate_rest(self) -> Elimination | None:
        """Take in the negative pivots until the rest is definite. None if that takes too many."""
        while self.mask.sum() <= _LARGEST_SHARE * self.curved.sum():
            gone = np.append(self.curved & ~self.mask, False)
            outside = eliminate(self._form.matrix, gone, self._shift)
            if not len(outside.negative):
                return outside if self.mask.any() else None
            pivots = np.isin(np.arange(len(self.mask)), outside.negative)
            self.mask |= self._around(pivots, _FIRST_RADIUS)
        return None

    def plan(self, base: Plan) -> Plan:
        chosen = (self.sets[[g]].indices.tolist() for g in np.flatnonzero(self.raised))
        return replace(base, raised=tuple((tuple(variables), 2) for variables in chosen))

    def extend(self, reduced: Reduced, spots: np.ndarray, missed: np.ndarray) -> None:
        """Grow each spot around its mismatches and raise the worst; with none, grow all round."""
        small = np.diff(self.sets.indptr) <= _LARGEST_RAISED
        for spot in spots:
            own = (reduced.spot == spot) & self.curved
            local = missed * (self.sets @ own > 0)
            loose = (local > self._tolerance) & (local >= _LOOSE * local.max())
            near = self._around(self.sets.T @ loose > 0, 1) & self.curved & ~self.mask
            open_ = local * (loose & small & ~self.raised)
            worst = np.argsort(-open_)[:_RAISED_PER_SPOT]
            self.raised[worst[open_[worst] > 0]] = True
            self.mask |= near if near.any() or open_.any() else self._around(own, 1)

    def _around(self, mask: np.ndarray, radius: int) -> np.ndarray:
        for _ in range(radius):
            mask = mask | (self._links @ mask > 0)
        return mask
