"""The limits that a dispatch has reached."""

from dataclasses import replace

import numpy as np

from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.limits import Row, quantities

# An interior-point method stops short of the limits that hold it; per unit or radians.
BINDING_DISTANCE = 1e-4


def binding_limits(grid: Grid, dispatch: Dispatch) -> list[Row]:
    """The limits that a dispatch has reached, leaving out equal limits, which always bind.

    Each has `element` (bus, gen, branch or dcline), its `row` counted from 1, a `label`, the name
    of the `limit`, and `value` and `bound` in its `unit`. For a pandapower net the label is the
    net's name for the element, and the fields that start with `net_` are in the net's terms.
    """
    found = []
    for quantity in quantities(grid, dispatch):
        if quantity.unit == "deg":  # half a turn is where a range without a limit ends
            lower = np.where(quantity.lower > -np.pi, quantity.lower, -np.inf)
            upper = np.where(quantity.upper < np.pi, quantity.upper, np.inf)
            quantity = replace(quantity, lower=lower, upper=upper)
        reached = (quantity.slack <= BINDING_DISTANCE) & (quantity.lower < quantity.upper)
        found += [quantity.entry(grid, index) for index in np.flatnonzero(reached).tolist()]
    return found
