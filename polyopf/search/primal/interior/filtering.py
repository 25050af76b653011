"""The filter of Wächter and Biegler (2006), with their constants: which steps make progress."""

from typing import NamedTuple

import numpy as np

_VIOLATION_DECREASE = 1e-5
_COST_DECREASE = 1e-8
_VIOLATION_RANGE = 1e4  # from the small violation to the first, and from that to the largest
_SLOPE_POWER = 2.3
_VIOLATION_POWER = 1.1
_ROUNDING = 1e-13  # as a share of the cost


class Merit(NamedTuple):
    """The sum of a point's absolute residuals, and its cost with the barrier."""

    violation: float
    cost: float


class Filter:
    """The pairs of violation and cost that later points must improve on, in one or the other."""

    def __init__(self, first_violation: float) -> None:
        self._unit = max(first_violation, 1.0)
        self._entries: list[Merit] = []

    def clear(self) -> None:
        self._entries.clear()

    def accepts(self, old: Merit, new: Merit, slope: float, length: float) -> bool:
        """Judge a step of this length along a direction on which the cost has this slope."""
        if not (new.violation <= _VIOLATION_RANGE * self._unit and np.isfinite(new.cost)):
            return False
        if any(
            new.violation >= violation and new.cost >= cost for violation, cost in self._entries
        ):
            return False
        rounding = _ROUNDING * abs(old.cost)
        descends = length * max(-slope, 0) ** _SLOPE_POWER > old.violation**_VIOLATION_POWER
        if descends and old.violation <= self._unit / _VIOLATION_RANGE:
            return new.cost <= old.cost + _COST_DECREASE * length * slope + rounding
        wanted = Merit(
            (1 - _VIOLATION_DECREASE) * old.violation, old.cost - _COST_DECREASE * old.violation
        )
        if new.violation > wanted.violation and new.cost > wanted.cost + rounding:
            return False
        self._entries.append(wanted)
        return True
