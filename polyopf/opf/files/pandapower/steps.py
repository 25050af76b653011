"""Tap changers and shunts at their present step.

pandapower's converter makes up values for a step that a table lacks, and looks a transformer's row
up by the table's number alone. So the rows are chosen here, and it gets one for each element.
"""

from typing import Any

import numpy as np
import pandas as pd

from polyopf.opf.files.pandapower.tables import Table

_SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_CHANGERS = ("Ratio", "Symmetrical", "Ideal")
_NUMBER = "id_characteristic_table"


def choose_steps(net: Any) -> list[str]:
    """Change a copy of a net so that its tables give each element its own step. Return warnings."""
    warnings: list[str] = []
    _choose_shunts(net)
    points = Table(net, "trafo_characteristic_table")
    chosen: list[int] = []
    for table in Table.each(net, *_SIDES):
        tabled = table.in_service & table.flags("tap_dependency_table", False)
        if (idle := _idle_taps(table, "tap", tabled) | _idle_taps(table, "tap2", False)).any():
            warnings.append(
                f"{table.named(idle)}: its tap position has no effect, as in runpp; that needs a "
                "tap_changer_type, tap_side, tap_neutral and, at a star point, tap_step_degree"
            )
        if "tap_dependency_table" not in table.frame:
            continue
        rows = _rows(table, "tap_pos", tabled, points)
        numbers = table.numbers(_NUMBER)
        steps = pd.Series(rows).groupby(numbers[tabled]).transform("nunique")
        if (shared := np.isin(numbers, numbers[tabled][steps > 1]) & tabled).any():
            warnings.append(
                f"{table.named(shared)}: each is at its own tap_pos; runpp 3.5 gives one position "
                "to all that share a characteristic"
            )
        numbers[tabled] = len(chosen) + np.arange(len(rows))
        chosen += rows
        columns = {"tap_dependency_table": tabled, _NUMBER: np.where(tabled, numbers, np.nan)}
        net[table.kind] = table.frame.assign(**columns)
    if chosen:
        net[points.kind] = points.frame.iloc[chosen].assign(id_characteristic=range(len(chosen)))
    return warnings


def _choose_shunts(net: Any) -> None:
    """Give each shunt the power of its characteristic's row. At step 0 it needs no such row."""
    table, points = Table.each(net, "shunt", "shunt_characteristic_table")
    tabled = table.flags("step_dependency_table", False)
    if not tabled.any():
        return
    columns = {name: table.numbers(name) for name in ("p_mw", "q_mvar", "step")}
    at_zero = points.numbers("id_characteristic")[points.numbers("step") == 0]
    tabled &= (columns["step"] != 0) | np.isin(table.numbers(_NUMBER), at_zero)
    rows = _rows(table, "step", tabled, points)
    for name in ("p_mw", "q_mvar"):
        columns[name][tabled] = points.numbers(name, 0)[rows]
    columns["step"][tabled] = 1
    net["shunt"] = table.frame.assign(**columns).drop(columns="step_dependency_table")


def _rows(table: Table, position: str, tabled: np.ndarray, points: Table) -> list[int]:
    """The place among the `points` of the present step of each element that is `tabled`."""
    keys = zip(points.numbers("id_characteristic"), points.numbers("step"), strict=True)
    places = {key: place for place, key in enumerate(keys)}
    wanted = zip(table.numbers(_NUMBER), table.numbers(position), strict=True)
    rows = np.array([places.get(key, -1) for key in wanted], int)
    table.refuse(
        tabled & (rows < 0), f"net.{points.kind} has no row for its {_NUMBER} and {position}"
    )
    return rows[tabled].tolist()


def _idle_taps(table: Table, tap: str, tabled: np.ndarray | bool) -> np.ndarray:
    """Which tap changers are off neutral, and lack something that pandapower needs to see it."""
    neutral = table.numbers(f"{tap}_neutral")
    degrees = table.numbers(f"{tap}_step_degree")
    moved = np.abs(table.numbers(f"{tap}_pos") - np.nan_to_num(neutral)) > 0
    has_step = (table.numbers(f"{tap}_step_percent", 0) != 0) | (np.abs(degrees) > 0)
    # pandapower 2 had one kind of tap changer, and a flag for phase shifters.
    is_old = f"{tap}_changer_type" not in table.frame and f"{tap}_phase_shifter" in table.frame
    works = (np.isin(table.words(f"{tap}_changer_type"), _CHANGERS) | is_old) & ~np.isnan(neutral)
    works &= ~(table.flags("tap_at_star_point", False) & np.isnan(degrees))
    works = (works | tabled) & np.isin(table.words(f"{tap}_side"), _SIDES[table.kind])
    return table.in_service & moved & (has_step | tabled) & ~works
