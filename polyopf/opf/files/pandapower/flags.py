"""Flags that nobody set.

When pandapower 3.5 adds an element, it casts some of that table's columns to `bool`, and so turns
the other rows' blank flags to True. Such a flag is known by the data that it would need.
"""

import copy
from typing import Any

import numpy as np

from polyopf.opf.files.pandapower.tables import FLEXIBLE, POWER_LIMITS, Table

_CURVE = "reactive_capability_curve", "id_q_capability_characteristic", "q_capability_curve_table"
_TAPS = "tap_dependency_table", "id_characteristic_table", "trafo_characteristic_table"
_STEPS = "step_dependency_table", "id_characteristic_table", "shunt_characteristic_table"
# For a kind of element: a flag, the column that names its characteristic, and the table of those.
_CHARACTERISTICS = {
    **dict.fromkeys(("gen", *FLEXIBLE), _CURVE),
    **dict.fromkeys(("trafo", "trafo3w"), _TAPS),
    "shunt": _STEPS,
}


def without_stray_flags(original: Any, warnings: list[str]) -> Any:
    """A shallow copy of a net, in which the flags that refer to nothing are False."""
    net = copy.copy(original)
    for kind, (flag, number, characteristics) in _CHARACTERISTICS.items():
        table = Table(net, kind)
        stray = table.flags(flag, False) & np.isnan(table.numbers(number))
        _clear(net, table, flag, stray)
        if (stray & table.in_service).any() and len(Table(net, characteristics)):
            warnings.append(f"{table.named(stray)}: {flag} is taken as False: it has no {number}")
    for table in Table.each(net, *FLEXIBLE):
        stray = table.controllable & ~_is_priced(net, table)
        for column in POWER_LIMITS:
            stray &= np.isnan(table.numbers(column))
        if stray.any() and not stray.all():  # the element that was added has a true flag
            _clear(net, table, "controllable", stray)
            warnings.append(
                f"{table.named(stray)}: controllable with no limit and no cost, as pandapower "
                "leaves a blank flag when it adds an element, so it is held at its set point; "
                "give it a limit to dispatch it"
            )
    return net


def _clear(net: Any, table: Table, flag: str, rows: np.ndarray) -> None:
    if rows.any():
        net[table.kind] = table.frame.assign(**{flag: table.flags(flag, False) & ~rows})


def _is_priced(net: Any, table: Table) -> np.ndarray:
    priced = [
        costs.numbers("element")[costs.words("et") == table.kind]
        for costs in Table.each(net, "poly_cost", "pwl_cost")
    ]
    return np.isin(table.index, np.concatenate(priced))
