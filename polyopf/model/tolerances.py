"""What `feasible` and `gap` mean in every result."""

FEASIBILITY = 1e-6
"""A point is feasible when it breaks no constraint by more than this."""

SMALL_ROW = 1e-3
"""A constraint whose coefficients are all smaller is scaled up to this before it is judged."""

GAP_FLOOR = 1.0
"""A gap is relative to the cost, or to this where the cost is smaller."""


def relative_gap(value: float, bound: float) -> float:
    return max(value - bound, 0.0) / max(abs(value), GAP_FLOOR)
