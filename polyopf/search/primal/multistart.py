"""Local solves from many points: random ones, and those that a relaxation's moments suggest."""

import numpy as np

from polyopf.compiler import Compiled
from polyopf.model import monomials as mono
from polyopf.model.tolerances import FEASIBILITY
from polyopf.search.core import Search
from polyopf.search.primal.atoms import extract, sample
from polyopf.search.primal.local_search import LocalSearch, local_search_of, solve_locally
from polyopf.search.primal.local_solve import local_seconds
from polyopf.search.primal.reflections import ties_are_likely
from polyopf.search.progress import show_standing
from polyopf.search.scheduler import Job
from polyopf.search.solved import Solved
from polyopf.search.task import LocalSolution
from polyopf.search.tree import Node

# A batch has as many random starts as have this many terms together...
_BATCH_TERMS = 4000
# ...but no more than this.
_MAX_STARTS = 12
# Where local solves are slow, a batch ends after these estimated seconds...
_BATCH_SECONDS = 1.0
# ...but not before this many starts.
_MIN_STARTS = 3
# It also ends after this many in vain for each known minimizer; twice as many from random points.
_IDLE_STARTS = 3
# An end within this share of each variable's size of a known minimizer is that one.
_SAME_POINT = 1e-5
# An end of SLSQP is polished if it is within this share of the best cost.
_POLISHED_SHARE = 0.01
# After this many failures in a row, the other starts are likely to fail as slowly.
_MAX_FAILURES = 4
# A local solve that ends this many times a variable's natural size away is running to infinity.
_DIVERGED = 1e9
# A point under a proven bound lives off the feasibility tolerance. It is dropped if it is under by
# this share of the bound, and another point closes the gap...
_SMALL_UNDERCUT = 1e-5
# ...and by this share in any case, as the checker would refuse it.
_MAX_UNDERCUT = 1e-2


def few_starts(search: Search, node: Node, _: None) -> Job:
    """Before branching, which finds points of its own wherever the products have ranges."""
    variables = search.task.ranges
    terms = search.task.problem.polynomials.monomials
    unbounded = np.append(np.isinf(variables.upper - variables.lower), False)
    if not unbounded[mono.variables_of(terms[mono.degrees(terms) > 1])].any():
        return multistart(search, node, None, 1)
    return multistart(search, node, None, _MAX_STARTS if ties_are_likely(search) else _MIN_STARTS)


def multistart(search: Search, node: Node, _: None, most: int = _MAX_STARTS) -> Job:
    """Local solves from the task's given start and from random points, for a first cutoff."""

    def run() -> None:
        variables = search.task.ranges
        scales = search.task.scales
        random = search.random()
        lower = variables.lower
        upper = variables.upper
        scale = scales.scale
        lower = np.where(np.isfinite(lower), lower, np.minimum(upper, 0) - 2 * scale)
        upper = np.where(np.isfinite(upper), upper, np.maximum(lower, 0) + 2 * scale)
        shares = random.random((min(_starts(search), most), len(scale)))
        starts = lower * (1 - shares) + upper * shares
        starts[0] = np.clip(scale * shares[0] / 8, lower, upper)
        if variables.is_complex.any():
            starts = starts * np.exp(
                2j * np.pi * random.random(starts.shape) * variables.is_complex
            )
        if (given := search.task.given_start) is not None:
            search.offer_point(LocalSolution(given))
            solve_from_each(search, given[None], near=True)
        solve_from_each(search, starts, near=False)
        boxed = np.isfinite(variables.upper - variables.lower).all()
        for start in starts[:2]:  # a cost without a bound drags every solve to infinity
            if search.point is None and not (boxed or search.deadline.expired):
                solver = LocalSearch(scales, costless=True)
                keep(search, solve_locally(search, start, False, solver=solver))
        show_standing(search.task, "local solves", search.value, search.bound)

    return Job(
        run, 0.0 if local_search_of(search).is_small else _MIN_STARTS * local_seconds(search)
    )


def search_far(search: Search) -> None:
    """Local solves from up to 10,000 times the natural size away."""
    scale = search.task.scales.scale
    count = _starts(search)
    steps = scale * search.random().standard_normal((count, len(scale)))
    centre = 0 if search.point is None else search.point
    solve_from_each(search, centre + np.geomspace(10, 1e4, count)[:, None] * steps, near=False)


def polish_atoms(
    search: Search, compiled: Compiled, solved: Solved, most: int, sampling: bool = True
) -> bool:
    """Polish up to `most` of a relaxation's points. Say if they are flat, and the minimizers."""
    starts = _starts(search)

    def original(points: np.ndarray) -> np.ndarray:
        return np.array([solved.reformulation.original_point(compiled.problem, p) for p in points])

    atoms = extract(compiled, solved.moments, most)
    tried = atoms.points[: most if atoms.flat else 4 * starts]
    found = set(solve_from_each(search, original(tried), near=True, every=atoms.flat))
    minimizers = search.incumbent.minimizers
    # With a free phase, a minimizer and its negative are two atoms.
    distinct = len(found) * (2 if minimizers.turning else 1) >= len(tried)
    if atoms.flat and distinct and found == set(range(len(minimizers))):
        return True
    if sampling:
        solve_from_each(search, solved.point[None], near=True)
    if sampling and not (search.closed and starts == 1):
        drawn = sample(compiled, solved.moments, starts, search.random())
        solve_from_each(search, original(drawn), near=True)
    return False


def drop_points_under_bound(search: Search) -> bool:
    """Forget the points that undercut the proven bound; say if the best was among them."""
    bound = search.bound
    value = search.value
    if not np.isfinite(bound):
        return False
    size = search.size(bound)
    above = ((found.value - bound) / size for found in search.incumbent.found)
    closes = any(-_SMALL_UNDERCUT <= share <= search.options.gap for share in above)
    search.note(unbounded=False)
    search.discard_points(bound - size * (_SMALL_UNDERCUT if closes else _MAX_UNDERCUT))
    return value < search.incumbent.floor


def solve_from_each(
    search: Search, starts: np.ndarray, near: bool, every: bool = False
) -> list[int | None]:
    """Offer where local solves end; for each, which minimizer that is.

    Unless `every` start is asked for, this stops after some have brought nothing new.
    """
    found: list[int | None] = []
    failures = idle = 0
    until = search.work + _BATCH_SECONDS
    cheap = local_search_of(search).is_small
    for start in starts:
        known = len(search.incumbent.minimizers)
        best = search.enough
        exhausted = search.work > until or idle >= _IDLE_STARTS * (1 if near else 2) * min(
            known or 9, 9
        )
        if search.deadline.expired or failures == _MAX_FAILURES * (1 + cheap):
            return [*found, None]
        if exhausted and not every and len(found) >= _MIN_STARTS:
            return [*found, None]
        feasible, minimizer = _solve_from(search, start, near)
        found.append(minimizer)
        failures = 0 if feasible else failures + 1
        idle = 0 if len(search.incumbent.minimizers) > known or search.value < best else idle + 1
    return found


def _solve_from(search: Search, start: np.ndarray, near: bool) -> tuple[bool, int | None]:
    """Whether a local solve ends at a feasible point, and at which minimizer."""
    if not np.isfinite(start).all():
        return False, None
    judge = search.task.judge
    cheap = local_search_of(search).is_small
    end = solve_locally(search, start, near, polish=False)
    value, violation = judge(end.point)
    feasible = violation <= FEASIBILITY
    if (
        feasible
        and (twin := search.incumbent.minimizers.nearby(end.point, _SAME_POINT)) is not None
    ):
        return True, twin
    # A solver's tolerance is relative to the slope at the start: solve a good end again.
    good = value <= search.value + (_POLISHED_SHARE if cheap else 1) * search.size(value)
    if feasible and good and (cheap or not near):
        again = solve_locally(search, end.point, True)
        better, violation = judge(again.point)
        sound = again.converged and not end.converged
        end = again if (sound or better <= value) and violation <= FEASIBILITY else end
    minimizer = keep(search, end) if feasible and (good or near or not cheap) else None
    floor = search.incumbent.floor
    if near and not (feasible and floor <= value <= judge(start)[0] + search.slack(value)):
        keep(search, LocalSolution(start))
    return feasible, minimizer


def _starts(search: Search) -> int:
    """How many random starts a batch has: fewer on a larger problem."""
    problem = search.task.problem
    terms = len(problem.polynomials.row) + len(problem.variables)
    return int(np.clip(_BATCH_TERMS // terms, 1, _MAX_STARTS))


def keep(search: Search, end: LocalSolution) -> int | None:
    """Offer a point, and note if the cost runs away. Say which minimizer it is."""
    before = search.value
    if not search.offer_point(end):
        return None
    value = search.incumbent.found[-1].value
    task = search.task
    if (
        value < min(before - search.slack(value), -_DIVERGED * task.unit)
        and search.bound == -np.inf
    ):
        variables = task.bounded.variables
        free = ~np.isfinite(variables.upper - variables.lower)
        if (free & (np.abs(end.point) > _DIVERGED * task.scales.scale)).any():
            search.note(unbounded=True)
    return search.incumbent.minimizers.latest
