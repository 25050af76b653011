"""When to leave the central path: for a bound on the cost, and for the end of a range.

The barrier keeps the bound under the optimum by about mu for each complex variable: its `price`.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

from polyopf.backends.dual_scaling.path import first_iterate, follow, resumed
from polyopf.backends.dual_scaling.program import Iterate, Program, WarmStart
from polyopf.deadline import Deadline

# The method ends once halving mu has closed less than this share of the gap,
_LAST_SHARE = 0.04
_MAX_IDLE = 15  # or once, over so many iterations,
_IDLE_SHARE = 0.8  # both mu and the gap have kept this share.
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
    program: Program, start: np.ndarray | WarmStart, cost: float, enough: float, deadline: Deadline
) -> tuple[Iterate, WarmStart] | None:
    """The iterate of the best bound, and an earlier one to start from again; None if there is none.

    `start` may be a feasible point, and `cost` is that of one. The solve stops at the deadline, and
    at a bound of `enough`. If no other solve would fit in the time left, it gains all that it can.
    """
    began = time.perf_counter()
    best = None
    record = -np.inf
    history = []
    passed: list[WarmStart] = []
    with _quietly():
        for at in _path(program, start, cost):
            if (bound := program.bound(at.multipliers, at.shift)) > record:
                best = at
                record = bound
            if not passed or 2 * at.mu < passed[-1].mu:
                passed.append(WarmStart.of(program, at))
            history.append((len(at.v) * at.mu, record))
            if record >= enough or deadline.expired:
                break
            is_last = deadline.remaining < 2 * (time.perf_counter() - began)
            if not is_last and (_is_near(history, cost, enough) or _has_stalled(history, cost)):
                break
    if best is None:
        return None
    early = [
        each for each in passed if len(each.v) * each.mu > _FIRST_PROBE_PRICE * (cost - record)
    ]
    return best, (early or passed[:1])[-1]


def probe_start(
    program: Program, start: np.ndarray | WarmStart, cost: float, gap: float, deadline: Deadline
) -> tuple[Iterate, WarmStart] | None:
    """An iterate from which to `probe`, given about the optimum's `gap` to this `cost`; or None."""
    history = []
    with _quietly():
        for at in _path(program, start, cost):
            price = len(at.v) * at.mu
            history.append((price, program.bound(at.multipliers, at.shift)))
            # Two steps bring a warm start back near the central path.
            if len(history) > 2 and price < _FIRST_PROBE_PRICE * gap:
                return at, WarmStart.of(program, at)
            if deadline.expired or _has_stalled(history, cost):
                break
    return None


def probe(
    program: Program, start: WarmStart, slack: float, cost: float, gap: float, deadline: Deadline
) -> Iterate | None:
    """The iterate that proves the most of `f`, at the points of at most this `cost`.

    The program's last row is `limit - f >= 0`. `start` lacks that row, whose `slack` it gets. A
    bound `B` and the row's multiplier `t` prove `f >= limit + (B - cost) / t`, whatever `t` is. It
    is near its best when `t (limit - f)` is a few gaps, so that is the row's barrier parameter.
    """
    best = None
    record = -np.inf
    with _quietly():
        first = resumed(program, start, slack)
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


def _path(program: Program, start: np.ndarray | WarmStart, cost: float) -> Iterator[Iterate]:
    unit = _unit(program, cost)
    if isinstance(start, WarmStart):
        return follow(program, resumed(program, start), unit)
    return follow(program, first_iterate(program, start, unit), unit)


def _has_stalled(history: list[tuple[float, float]], cost: float) -> bool:
    """Whether the path is stuck, given the price and the best bound at each iterate so far."""
    price, bound = history[-1]
    old_price, old_bound = history[-_MAX_IDLE:][0]
    is_idle = price > _IDLE_SHARE * old_price and cost - bound > _IDLE_SHARE * (cost - old_bound)
    return is_idle and len(history) >= _MAX_IDLE


def _is_near(history: list[tuple[float, float]], cost: float, enough: float) -> bool:
    """Whether little is left to gain: about as much as the last halving of the price has gained."""
    price, bound = history[-1]
    gain = bound - max((old for before, old in history if before >= 2 * price), default=-np.inf)
    return max(gain, price / 2) < min(_LAST_SHARE * (cost - bound), (enough - bound) / 2)
