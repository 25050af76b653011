"""Tell a gap that the conic solver left from one that the relaxation has."""

import numpy as np

from polyopf.conic import ConicStatus
from polyopf.search.core import Search

# The solver is blamed if it may have lost this share of the gap. A solve that ends `inaccurate`
# for want of its last digit loses far less.
_MIN_SHARE_OF_GAP = 0.25

_FAULTS = {
    ConicStatus.FAILED: "failed on {}",
    ConicStatus.INFEASIBLE: "called {} infeasible, but gave no proof",
    ConicStatus.INACCURATE: "solved {} only inaccurately",
}


def solver_loss(status: ConicStatus, values: tuple[float, float], bound: float) -> float:
    """How much more a solve might have proved than `bound`, given its primal and dual values."""
    if status == ConicStatus.INACCURATE:
        return max(values) - (bound if np.isfinite(bound) else min(values))
    return np.inf if status in _FAULTS and bound < np.inf else 0.0


def solver_trouble(search: Search) -> str | None:
    """Words on how the solver did on the last relaxation, if that may be why the gap is open."""
    last = next((each for each in reversed(search.rounds) if each.solver_status), None)
    if last is None or last.solver_status not in _FAULTS or search.closed:
        return None
    if not last.solver_loss >= _MIN_SHARE_OF_GAP * (search.value - search.bound):
        return None
    fault = _FAULTS[last.solver_status].format(last.step)
    return f"the solver ({search.backend.name}) {fault}; try another backend"
