"""Follow the central path of the dual, from a local solution, until little is left to gain."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from polyopf.backends.dual_scaling.mean import MeanSystem
from polyopf.backends.dual_scaling.newton import Direction, Iterate, Newton, Target
from polyopf.backends.dual_scaling.program import Program
from polyopf.deadline import Deadline

_MAX_ITERATIONS = 200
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
_BACKTRACK = 0.75
_MIN_STEP = 1e-3
# So many rows for each complex variable may be held back from their boundary, and not limit a step.
_HELD_BACK = 0.05
# The corrector is made for a step so many times as long as the Newton direction allows. Half of it
# gives the geodesic; the whole stalls.
_STEP_GROWTH = 2.5
_CORRECTOR_SHARE = 0.5
# The method ends once halving mu has closed less than this share of the gap,
_LAST_SHARE = 0.04
_MAX_IDLE = 15  # or once neither mu nor the gap has halved in so many iterations.


class Multipliers(NamedTuple):
    """One for each of a program's rows. With `shift` on its diagonal their form is definite."""

    values: np.ndarray
    shift: float
    bound: float


def solve(
    program: Program, point: np.ndarray, cost: float, enough: float, deadline: Deadline
) -> Multipliers | None:
    """The best multipliers found, from a feasible point of this `cost`; None if there are none.

    The solve stops at the deadline, and at a bound of `enough`.
    """
    best = None
    history = []
    unit = max(abs(cost), 1) / program.pattern.side
    with suppress(np.linalg.LinAlgError), threadpool_limits(1), np.errstate(all="ignore"):
        for at in _path(program, point, unit):
            bound = program.bound(at.multipliers, at.shift)
            if best is None or bound > best.bound:
                best = Multipliers(at.multipliers, at.shift, bound)
            history.append((program.pattern.side * at.mu, best.bound))
            if best.bound >= enough or deadline.expired or _has_ended(history, cost, enough):
                break
    return best


def _has_ended(history: list[tuple[float, float]], cost: float, enough: float) -> bool:
    """Whether to stop, given the barrier's price and the best bound at each iterate so far.

    What the last halving of the price has gained is about all that is left to gain.
    """
    price, bound = history[-1]
    gap = cost - bound
    old_price, old_bound = history[-_MAX_IDLE:][0]
    if len(history) >= _MAX_IDLE and 2 * price > old_price and 2 * gap > cost - old_bound:
        return True
    gain = bound - max((old for before, old in history if before >= 2 * price), default=-np.inf)
    return max(gain, price / 2) < min(_LAST_SHARE * gap, (enough - bound) / 2)


def _path(program: Program, point: np.ndarray, unit: float) -> Iterator[Iterate]:
    """The iterates. `unit` is the cost for each complex variable."""
    system = MeanSystem(program)
    starts = (_start(program, point, _FIRST_MU * unit, weight) for weight in _FIRST_CUT_WEIGHTS)
    at = max(starts, key=lambda start: program.bound(start.multipliers, start.shift))
    length = 0.0
    for _ in range(_MAX_ITERATIONS):
        yield at
        mu = np.clip(at.shift, at.mu * (1 - _REDUCTION * length), at.mu)
        target = Target(mu, _ROWS_SHARE * mu, max(_SHIFT * mu, at.shift / 2))
        at, length = _step(program, at, target, Newton(program, system, at, target, unit))


def _start(program: Program, point: np.ndarray, mu: float, of_cuts: float) -> Iterate:
    """A first iterate, with as large a shift as its matrix needs."""
    v = point[program.is_complex].astype(complex)
    reals = point[~program.is_complex].real
    values = program.values(program.pattern.outer(v), reals)
    slacks, multipliers = program.cones.start(values, _ROWS_SHARE * mu, of_cuts)
    shift = _SHIFT * mu
    while program.pattern.factor(program.form(multipliers, shift / 2)) is None:
        shift *= 4
        if shift == np.inf:
            raise np.linalg.LinAlgError("no shift makes the Lagrangian convex")
    return _iterate(program, v, reals, slacks, multipliers, mu, shift)


def _iterate(
    program: Program,
    v: np.ndarray,
    reals: np.ndarray,
    slacks: np.ndarray,
    multipliers: np.ndarray,
    mu: float,
    shift: float,
) -> Iterate:
    """The iterate with its matrix and factor; `LinAlgError` if that is not definite."""
    form = program.form(multipliers, shift)
    if (factor := program.pattern.factor(form)) is None:
        raise np.linalg.LinAlgError("the Lagrangian is not convex")
    return Iterate(v, reals, slacks, multipliers, mu, shift, form, factor)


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
    following = _iterate(
        program,
        at.v + dual * of_v.view(complex),  # so that it stays near the Lagrangian's minimizer
        at.reals + primal * of_reals,
        cones.centred(slacks, multipliers, target.mu_of_rows),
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
