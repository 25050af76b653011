"""When to leave the central path: for a bound on the cost, and for the end of a range.

The barrier keeps the bound under the optimum by about mu for each complex variable: its `price`.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

from polyopf.backends.dual_scaling.path import first_iterate, follow, with_last_row
from polyopf.backends.dual_scaling.program import Iterate, Program
from polyopf.deadline import Deadline

# The method ends once halving mu has closed less than this share of the gap,
_LAST_SHARE = 0.04
_MAX_IDLE = 15  # or once neither mu nor the gap has halved in so many iterations.
# A probe starts where the price is this share of the gap, and ends where it is this one.
_FIRST_PROBE_PRICE = 1.5
_LAST_PROBE_PRICE = 0.3
_MAX_PROBE_ITERATIONS = 30
_PROBE_PUSH = 3.0  # gaps. Two are best if the cost grows with the square of `f`, and more if faster


@contextmanager
def _quietly() -> Iterator[None]:
    """Compute on one thread, and end without an error where rounding ends the path."""
    with suppress(np.linalg.LinAlgError), threadpool_limits(1), np.errstate(all="ignore"):
        yield


def solve(
    program: Program, point: np.ndarray, cost: float, enough: float, deadline: Deadline
) -> Iterate | None:
    """The iterate of the best bound, from a feasible point of this `cost`; None if there is none.

    The solve stops at the deadline, and at a bound of `enough`.
    """
    best = None
    record = -np.inf
    history = []
    unit = _unit(program, cost)
    with _quietly():
        for at in follow(program, first_iterate(program, point, unit), unit):
            if (bound := program.bound(at.multipliers, at.shift)) > record:
                best = at
                record = bound
            history.append((len(at.v) * at.mu, record))
            if record >= enough or deadline.expired or _has_ended(history, cost, enough):
                break
    return best


def probe_start(
    program: Program, point: np.ndarray, cost: float, gap: float, deadline: Deadline
) -> Iterate | None:
    """An iterate from which to `probe`, given about the optimum's `gap` to this `cost`; or None."""
    unit = _unit(program, cost)
    with _quietly():
        for at in follow(program, first_iterate(program, point, unit), unit):
            if len(at.v) * at.mu < _FIRST_PROBE_PRICE * gap:
                return at
            if deadline.expired:
                break
    return None


def probe(
    program: Program, start: Iterate, cost: float, gap: float, deadline: Deadline
) -> Iterate | None:
    """The iterate that proves the most of `f`, at the points of at most this `cost`.

    The program's last row is `limit - f >= 0`, and `start` is that of the program without it. A
    bound `B` and that row's multiplier `t` prove `f >= limit + (B - cost) / t`, whatever `t` is. It
    is near its best when `t (limit - f)` is a few gaps, so that is the row's barrier parameter.
    """
    best = None
    record = -np.inf
    slack = abs(program.values(program.moments(start), start.reals)[-1])
    with _quietly():
        first = with_last_row(program, start, slack)
        path = follow(program, first, _unit(program, cost), _PROBE_PUSH * gap)
        for at in islice(path, _MAX_PROBE_ITERATIONS):
            excess = program.bound(at.multipliers, at.shift) - cost
            if (proven := excess / at.multipliers[-1]) > record:
                best = at
                record = proven
            if len(at.v) * at.mu < _LAST_PROBE_PRICE * gap or deadline.expired:
                break
    return best


def _unit(program: Program, cost: float) -> float:
    return max(abs(cost), 1) / program.pattern.side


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
