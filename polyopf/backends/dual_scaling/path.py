"""The iterates along the central path of the dual. `unit` is the cost for each complex variable."""

from collections.abc import Iterator

import numpy as np

from polyopf.backends.dual_scaling.mean import MeanSystem
from polyopf.backends.dual_scaling.newton import Direction, Newton, Target
from polyopf.backends.dual_scaling.program import Iterate, Program, WarmStart

_MAX_ITERATIONS = 300
# The first barrier parameter, as a multiple of the cost for each complex variable. With less, the
# first steps jam where prices are high.
_FIRST_MU = 5.0
# Cuts make the Lagrangian convex. They start with one of these multiples of their central
# multipliers: whichever proves most.
_FIRST_CUT_WEIGHTS = (5.0, 20.0, 80.0)
# The rows' barrier parameter is this share of the matrix's, since most rows are slack, and each
# costs the bound that much.
_ROWS_SHARE = 0.02
# The matrix may lack this many times mu of being semidefinite. That keeps `v` out of the barrier.
_SHIFT = 0.1
_REDUCTION = 0.6  # the share of mu that is given up after a whole step
_TO_BOUNDARY = 0.75  # the share of the way to a singular matrix that a step may go
_PUSH_GROWTH = 20.0  # in one iteration
_BACKTRACK = 0.75
_MIN_STEP = 1e-3
# So many rows for each complex variable may be held back from their boundary, and not limit a step.
_HELD_BACK = 0.05
# The corrector is made for a step so many times as long as the Newton direction allows. Half of it
# gives the geodesic; the whole stalls.
_STEP_GROWTH = 2.5
_CORRECTOR_SHARE = 0.5


def first_iterate(program: Program, point: np.ndarray, unit: float) -> Iterate:
    """An iterate at a feasible point, with small multipliers."""
    starts = (_start(program, point, _FIRST_MU * unit, weight) for weight in _FIRST_CUT_WEIGHTS)
    return max(starts, key=lambda start: program.bound(start.multipliers, start.shift))


def resumed(program: Program, warm: WarmStart, slack: float | None = None) -> Iterate:
    """An iterate near a warm start. The rows that it lacks start with small multipliers.

    If a `slack` is given, the last row starts with that.
    """
    cones = program.cones
    values = program.values(program.pattern.outer(warm.v), warm.reals)
    slacks, multipliers = cones.start(values, _ROWS_SHARE * warm.mu, 1.0)
    if slack is not None:
        multipliers[-1] *= slacks[-1] / slack
        slacks[-1] = slack
    known = slice(len(cones.squares), len(cones.squares) + len(warm.slacks))
    slacks[known] = warm.slacks
    multipliers[known] = warm.multipliers
    if len(warm.roots) == len(cones.squares):
        slacks[cones.squares] = warm.roots
        multipliers[cones.squares] = -2 * warm.roots
    return _shifted(program, warm.v, warm.reals, slacks, multipliers, warm.mu, warm.shift)


def follow(program: Program, at: Iterate, unit: float, push: float = 0.0) -> Iterator[Iterate]:
    """This iterate and those after it. `LinAlgError` where rounding ends the path.

    With a `push`, the last row's own barrier parameter grows to that.
    """
    system = MeanSystem(program)
    length = 0.0
    for _ in range(_MAX_ITERATIONS):
        yield at
        mu = np.clip(at.shift, at.mu * (1 - _REDUCTION * length), at.mu)
        of_rows = np.full(len(at.slacks), _ROWS_SHARE * mu)
        if push:
            of_rows[-1] = min(push, _PUSH_GROWTH * at.slacks[-1] * at.multipliers[-1])
            mu = mu if 2 * of_rows[-1] > push else at.mu
        target = Target(mu, of_rows, max(_SHIFT * mu, at.shift / 2))
        at, length = _step(program, at, target, Newton(program, system, at, target, unit))


def _start(program: Program, point: np.ndarray, mu: float, of_cuts: float) -> Iterate:
    """An iterate at a point, whose cuts have `of_cuts` times their central multipliers."""
    v = point[program.is_complex].astype(complex)
    reals = point[~program.is_complex].real
    values = program.values(program.pattern.outer(v), reals)
    slacks, multipliers = program.cones.start(values, _ROWS_SHARE * mu, of_cuts)
    return _shifted(program, v, reals, slacks, multipliers, mu, _SHIFT * mu)


def _shifted(
    program: Program,
    v: np.ndarray,
    reals: np.ndarray,
    slacks: np.ndarray,
    multipliers: np.ndarray,
    mu: float,
    shift: float,
) -> Iterate:
    """The iterate with this shift or, if its matrix is not definite, with twice what that needs."""
    was_too_small = False
    while 0 < shift < np.inf:
        form = program.form(multipliers, shift)
        factor = program.pattern.factor(form)
        if factor is not None and not was_too_small:
            return Iterate(v, reals, slacks, multipliers, mu, shift, form, factor)
        was_too_small = factor is None
        shift *= 2
    raise np.linalg.LinAlgError("no shift makes the Lagrangian convex")


def _step(program: Program, at: Iterate, target: Target, newton: Newton) -> tuple[Iterate, float]:
    """The next iterate, and the shorter of the primal and the dual step that led to it."""
    direction = newton.direction()
    dual = _dual_length(program, at, target, direction, 1.0)
    wanted = min(_STEP_GROWTH * dual, 1.0)
    if corrected := newton.corrected(direction, dual, _CORRECTOR_SHARE * wanted):
        longer = _dual_length(program, at, target, corrected, wanted)
        if longer >= _BACKTRACK * dual:
            direction = corrected
            dual = longer
    cones = program.cones
    steps = cones.slack_steps(at.slacks, direction.slacks)
    primal = _longest(program, steps)
    slacks = at.slacks + np.minimum(steps, primal) * direction.slacks
    multipliers = cones.moved(at.multipliers, dual * direction.multipliers)
    of_v, of_reals = np.split(direction.unknowns, [2 * len(at.v)])
    following = _shifted(
        program,
        at.v + dual * of_v.view(complex),  # so that it stays near the Lagrangian's minimizer
        at.reals + primal * of_reals,
        cones.centred(slacks, multipliers, _ROWS_SHARE * target.mu),
        multipliers,
        at.mu + dual * (target.mu - at.mu),
        at.shift + dual * (target.shift - at.shift),
    )
    return following, min(primal, dual)


def _longest(program: Program, steps: np.ndarray) -> float:
    """The step, of at most 1, that all but a few of the rows allow."""
    few = min(int(_HELD_BACK * program.pattern.side), len(steps) - 1)
    return min(float(np.partition(steps, few)[few]), 1.0)


def _dual_length(
    program: Program, at: Iterate, target: Target, direction: Direction, most: float
) -> float:
    """A long step of the multipliers, up to `most`, that keeps the matrix well inside its cone."""
    cones = program.cones
    steps = cones.multiplier_steps(at.multipliers, direction.multipliers)
    length = min(_longest(program, steps), most)
    while length > _MIN_STEP:
        multipliers = cones.moved(at.multipliers, length * direction.multipliers)
        change = program.form(multipliers, at.shift + length * (target.shift - at.shift)) - at.form
        if program.pattern.factor(at.form + change / _TO_BOUNDARY) is not None:
            break
        length *= _BACKTRACK
    return length
