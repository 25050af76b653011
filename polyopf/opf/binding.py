"""The limits that a dispatch has reached."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.limits import Row, quantities
from polyopf.opf.prices import Prices

# An interior-point method stops short of the limits that hold it; per unit or radians.
BINDING_DISTANCE = 1e-4

_WORDS = {
    "flow_from": "flow at the from end",
    "flow_to": "flow at the to end",
    "current_from": "current at the from end",
    "current_to": "current at the to end",
    "angmin": "minimum angle",
    "angmax": "maximum angle",
    "vmin": "minimum voltage",
    "vmax": "maximum voltage",
    "capability": "capability curve",
    "pmin": "minimum P",
    "pmax": "maximum P",
    "qmin": "minimum Q",
    "qmax": "maximum Q",
    "ramp_up": "ramp up",
    "ramp_down": "ramp down",
    "max": "upper limit",
    "min": "lower limit",
    "equal": "equation",
}
# A whole per unit is no step that a limit could take. On 100 MVA, this is as much as 1 MW.
_PER_UNIT_STEP = 0.01


@dataclass(frozen=True)
class BindingLimit:
    """A binding limit as it is shown, in the user's names and units.

    `entry` is its first in `OpfResult.binding`. Easing it by one `step` would save `saving`, which
    is None without prices.
    """

    entry: Row
    name: str
    value: float
    bound: float
    unit: str
    step: str
    saving: float | None


def limit_name(entry: Row) -> str:
    """What an entry of `binding` has reached: in words, or as the net's own column."""
    return entry.get("net_column") or _WORDS[entry["limit"]]


def costliest_first(binding: Iterable[Row]) -> list[BindingLimit]:
    """The limits behind some entries, by what a step would save. A net's rating is one limit."""
    found: dict[tuple[str, str], BindingLimit] = {}
    for entry in binding:
        prefix = "net_" if "net_unit" in entry else ""
        value, bound, unit = (entry[prefix + key] for key in ("value", "bound", "unit"))
        price = entry.get(prefix + "price")
        if entry["element"] == "constraint":  # its price is a derivative, with either sign
            price = price and abs(price)
        step = _PER_UNIT_STEP if unit == "pu" else 1
        name = limit_name(entry)
        new = BindingLimit(
            entry, name, value, bound, unit, f"{step} {unit}".rstrip(), price and price * step
        )
        known = found.setdefault((entry["label"], name), new)
        if known is not new and known.saving is not None and new.saving is not None:
            found[entry["label"], name] = replace(known, saving=known.saving + new.saving)
    return sorted(found.values(), key=lambda limit: -(limit.saving or 0.0))


def binding_limits(grid: Grid, dispatch: Dispatch, prices: Prices | None = None) -> list[Row]:
    """The limits that a dispatch has reached, leaving out equal limits, which always bind.

    Each has `element` (bus, gen, branch or dcline), its `row` counted from 1, a `label`, the name
    of the `limit`, `value` and `bound` in its `unit`, and the `price`: what easing it by one unit
    would save. For a pandapower net the label is the net's name for the element, and the fields
    that start with `net_` are in the net's terms.
    """
    limits = None if prices is None else prices.limits
    found = []
    for quantity in quantities(grid, dispatch):
        if quantity.unit == "deg":  # half a turn is where a range without a limit ends
            lower = np.where(quantity.lower > -np.pi, quantity.lower, -np.inf)
            upper = np.where(quantity.upper < np.pi, quantity.upper, np.inf)
            quantity = replace(quantity, lower=lower, upper=upper)
        reached = (quantity.slack <= BINDING_DISTANCE) & (quantity.lower < quantity.upper)
        found += [quantity.entry(grid, index, limits) for index in np.flatnonzero(reached).tolist()]
    return found
