"""The regional proof: relax only the few spots where the Lagrangian is not convex."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polyopf.backends.resources import solve_seconds
from polyopf.compiler.driver import outline
from polyopf.model import Groups, Kind
from polyopf.model.certificate import Certificate
from polyopf.model.reformulation import Reformulation
from polyopf.search.core import Search
from polyopf.search.dual.forms import Elimination, eliminate
from polyopf.search.dual.lagrangian import SMALL_SHIFT, Lagrangian
from polyopf.search.dual.regional.regions import Reduced, neighbours, reduce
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

# Seconds of solving for each variable, over all rounds: about two whole relaxations of order 1.
_SECONDS_PER_VARIABLE = 3e-3
# The same for the first rounds: about one whole relaxation in second-order cones.
_QUICK_SECONDS_PER_VARIABLE = 4e-4
# A smaller problem gets the seconds of this many variables, since each solve has an overhead.
_MIN_BUDGETED_VARIABLES = 200
# The step may take this share of the time left. It may fail, and order 1 must then still fit.
_MAX_TIME_SHARE = 0.25
# Past this share of the variables, the whole relaxation costs little more and proves more.
_MAX_REGION_SHARE = 0.3
# The step gives up after two rounds in a row that close less than this share of the gap.
_MIN_GAIN = 0.3
# A spot grows around the groups that miss by this share of its worst mismatch.
_MIN_MISMATCH_SHARE = 0.2
# A group of more variables than this costs more at order 2 than the rest of a region.
_MAX_RAISED_VARIABLES = 6


@dataclass(frozen=True, eq=False)
class Progress:
    """The `cost` of the point that was last worked on, and where that work stands.

    `region` masks the variables and `raised` the groups of order 2; both are None before the first
    round and after the last. `bound` is the best so far, and the last `stalls` rounds stalled.
    """

    cost: float
    region: np.ndarray | None = None
    raised: np.ndarray | None = None
    stalls: int = 0
    bound: float = -np.inf


def quick_regional_proof(search: Search, node: Node, _: None) -> Job | None:
    """The first rounds of `regional_proof`: those that cost less than any whole relaxation."""
    return _job(search, node, Progress(search.value), quick=True)


def regional_proof(search: Search, node: Node, last: Progress | None) -> Job | None:
    """Grow and raise each spot that falls short, until the gap closes or that stops paying."""
    last = last or node.published(Progress)
    if last is None or search.value < last.cost - search.slack(last.cost):
        return _job(search, node, Progress(search.value), quick=False)
    return None if last.region is None else _job(search, node, last, quick=False)


def _job(search: Search, node: Node, start: Progress, quick: bool) -> Job | None:
    groups = search.task.groups
    if groups is None or search.options.dense or search.options.hierarchy == "real":
        return None
    if node.tightening.lemmas or (lagrangian := Lagrangian.of(search)) is None:
        return None
    ended = Progress(search.value)

    def run() -> Progress | None:
        steps = lagrangian.multipliers.restatement
        watched = steps.reformulated_polynomials(node.problem, groups.polynomials)
        region = _Region(lagrangian.with_cuts(node.problem), replace(groups, polynomials=watched))
        paused = _prove(search, node, region, start, quick)
        if not quick:
            return ended
        search.publish(node, paused or ended)
        return None

    return conic_job(
        search, run, 5 * search.task.pass_seconds, _MAX_TIME_SHARE, None if quick else ended
    )


class _Region:
    """The variables under `mask` are relaxed, and the groups under `raised` get order 2."""

    def __init__(self, lagrangian: Lagrangian, groups: Groups) -> None:
        variables = lagrangian.problem.variables
        self.lagrangian = lagrangian
        self.groups = groups
        self.members = groups.support(len(variables))
        self.nonlinear = variables.kind != Kind.LINEAR
        self._neighbours = neighbours(lagrangian.problem)
        # Variables in terms outside the form cannot be eliminated.
        outside_form = lagrangian.form.rest.support(len(variables)).sum(axis=0) > 0
        self.mask = self._around(outside_form & self.nonlinear)
        self.raised = np.zeros(len(groups), bool)

    def eliminate_rest(self) -> Elimination | None:
        """Take in the negative pivots until the rest is definite. None if that takes too many."""
        shift = SMALL_SHIFT * self.lagrangian.unit_shift
        while self.mask.sum() <= _MAX_REGION_SHARE * self.nonlinear.sum():
            eliminated = np.append(self.nonlinear & ~self.mask, False)
            outside = eliminate(self.lagrangian.form.matrix, eliminated, shift)
            if not len(outside.negative):
                return outside if self.mask.any() else None
            pivots = np.isin(np.arange(len(self.mask)), outside.negative)
            self.mask |= self._around(self._around(pivots))  # so the neighbours' rows are kept too
        return None

    def extend(self, spot: np.ndarray, mismatch: np.ndarray) -> None:
        """Grow a spot, given as a mask, around its groups that miss, and raise the worst two.

        If that changes nothing, grow it all round.
        """
        spot = spot & self.nonlinear
        mismatch = mismatch * (self.members @ spot > 0)
        loose = (mismatch > 0) & (mismatch >= _MIN_MISMATCH_SHARE * mismatch.max())
        near = self._around(self.members.T @ loose > 0) & self.nonlinear & ~self.mask
        small = np.diff(self.members.indptr) <= _MAX_RAISED_VARIABLES
        raisable = np.flatnonzero(loose & small & ~self.raised)
        self.raised[raisable[np.argsort(-mismatch[raisable])[:2]]] = True
        self.mask |= near if near.any() or len(raisable) else self._around(spot)

    def _around(self, mask: np.ndarray) -> np.ndarray:
        return mask | (self._neighbours @ mask > 0)


def _prove(
    search: Search, node: Node, region: _Region, last: Progress, quick: bool
) -> Progress | None:
    """Solve rounds from `last` on. Return where they stand if their seconds ran out; else None."""
    if last.region is not None and last.raised is not None:
        region.mask = last.region.copy()
        region.raised = last.raised.copy()
    unscaled = Reformulation.plain(region.lagrangian.problem)
    seconds_left = _QUICK_SECONDS_PER_VARIABLE if quick else _SECONDS_PER_VARIABLE
    seconds_left *= max(region.nonlinear.sum(), _MIN_BUDGETED_VARIABLES)
    while not search.done and last.stalls < 2 and (outside := region.eliminate_rest()):
        reduced = reduce(region.lagrangian, region.mask, outside)
        raised = np.flatnonzero(region.raised)
        cliques = tuple((tuple(region.members[[g]].indices.tolist()), 2) for g in raised)
        plan = replace(first_plan(search.options), raised=cliques)
        seconds_left -= solve_seconds(outline(reduced.problem, plan, unscaled), search.backend)
        if seconds_left < 0:
            return replace(last, region=region.mask, raised=region.raised)
        if (compiled := compile_relaxation(search, reduced.problem, plan, unscaled)) is None:
            break
        solution = solve_program(search, compiled.emitted.program)
        solved = read_solution(search, compiled, solution, partial(_offer, search, node, reduced))
        if not solved.usable:
            break
        mismatch = solved.mismatches(reduced.problem, region.groups)
        mismatch *= region.members @ (region.nonlinear & ~region.mask) == 0
        labels = tuple(region.groups.labels[g] for g in raised)
        record(
            search, f"regions of {region.mask.sum()}", replace(solved, mismatch=mismatch), labels
        )
        stalled = search.value - solved.bound > (1 - _MIN_GAIN) * (search.value - last.bound)
        stalls = last.stalls + 1 if stalled else 0
        last = replace(last, stalls=stalls, bound=max(last.bound, solved.bound))
        # After a stall it is the fixed multipliers that hold the bound down, not the mismatches.
        mismatch = np.where(stalled | (mismatch <= search.task.mismatch), 0, mismatch)
        # The spots that fall least short may share half of the allowed gap, and stay as they are.
        shortfall = reduced.shortfalls(solved, region.lagrangian.point)
        order = np.argsort(shortfall)
        size = region.mask.sum() + region.raised.sum()
        for spot in order[np.cumsum(shortfall[order]) > search.slack(search.value) / 2]:
            region.extend(reduced.spot == spot, mismatch)
        if region.mask.sum() + region.raised.sum() == size:
            break
    return None


def _offer(search: Search, node: Node, reduced: Reduced, certificate: Certificate) -> float:
    return search.offer_certificate(node, reduced.completed(certificate))
