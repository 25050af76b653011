"""Generator costs from a CSV table, for a case that has none or is to have others."""

import os
import re
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.sheets import NOTE, Cells, Sheet, decimal_mark, read_number, read_sheet
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Bus, BusType, CostModel, Gen
from polyopf.opf.network.validation import errors_at, listed

_HEADINGS = {
    "row": "row|gen|genrow|generator",
    "bus": "bus|busi|busid|busnumber",
    "id": "id|genid|machineid",
    "c2": "c2",
    "c1": "c1|price",
    "c0": "c0",
    "p_mw": "pmw|mw",
    "cost": "cost",
    NOTE: "name",
}
_POLYNOMIAL = ("c2", "c1", "c0")
_POINT = ("p_mw", "cost")
_EXPECTED = "the columns are bus and id, or row; then c2, c1 and c0, or p_mw and cost; and note"


def with_costs(network: Network, path: str | os.PathLike[str]) -> Network:
    """The table's costs replace the case's own. Every generator in service must have one."""
    source = os.fspath(path)
    with errors_at(source):
        sheet = read_sheet(path, _column, _EXPECTED)
        costs = _costs(sheet, network)
        gen = network.gen
        isolated = network.bus[:, Bus.BUS_TYPE] == BusType.NONE
        on = ~np.isin(gen[:, Gen.GEN_BUS], network.bus[isolated, Bus.BUS_I])
        on &= gen[:, Gen.GEN_STATUS] > 0
        if missing := [k for k in np.flatnonzero(on).tolist() if k not in costs]:
            named = [f"{k + 1} (bus {gen[k, Gen.GEN_BUS]:.0f})" for k in missing]
            raise InputError(f"there is no cost for gen row {listed(named)}")
    gencost = np.zeros((len(gen), max(map(len, costs.values()), default=4)))
    gencost[:, 0] = CostModel.POLYNOMIAL
    for k, cost in costs.items():
        gencost[k, : len(cost)] = cost
    notes = [f"{source}: {note}" for note in sheet.warnings]
    return replace(network, gencost=gencost, warnings=(*network.warnings, *notes))


def _column(heading: str) -> str | None:
    return next((name for name, said in _HEADINGS.items() if re.fullmatch(said, heading)), None)


def _costs(sheet: Sheet, network: Network) -> dict[int, list[float]]:
    """The row of `gencost` for each generator that the sheet names."""
    priced = _POLYNOMIAL + _POINT
    mark = decimal_mark(
        (row[k] for _, row in sheet.rows for k in priced if k in row), sheet.delimiter
    )
    names = np.ravel(np.array(network.extra.get("gen_name", ()), object))
    ids = [str(name).strip().casefold() for name in names] if len(names) == len(network.gen) else []
    costs: dict[int, list[float]] = {}
    points: dict[int, list[tuple[float, float, int]]] = defaultdict(list)
    for line, row in sheet.rows:
        with sheet.reading(line, row):
            k = _generator(row, network, ids)
            values = {name: read_number(row[name], mark) for name in priced if name in row}
            is_point = set(values) == set(_POINT)
            if not values or (not is_point and set(values) & set(_POINT)):
                raise InputError("give c2, c1 and c0, of which some may be empty; or p_mw and cost")
            if k in costs or (k in points and not is_point):
                raise InputError(f"gen row {k + 1} already has a cost")
            if is_point:
                points[k].append((values["p_mw"], values["cost"], line))
            else:
                costs[k] = [CostModel.POLYNOMIAL, 0, 0, 3, *(values.get(c, 0) for c in _POLYNOMIAL)]
    for k, curve in points.items():
        curve.sort()
        if len(curve) < 2 or any(a[0] == b[0] for a, b in pairwise(curve)):
            raise InputError(
                f"line {curve[0][2]}: a curve needs points at two or more different MW"
            )
        costs[k] = [CostModel.PW_LINEAR, 0, 0, len(curve), *np.array(curve)[:, :2].flat]
    return costs


def _generator(row: Cells, network: Network, ids: list[str]) -> int:
    """The gen row, from 0, of the one generator that fits all that a sheet's row says of it."""
    said = [f"{name} {row[name]}" for name in ("row", "bus", "id") if name in row]
    if "row" not in row and "bus" not in row:
        raise InputError("give the generator's bus, or its row")
    fits = np.ones(len(network.gen), bool)
    for name, own in (("row", np.arange(len(fits)) + 1), ("bus", network.gen[:, Gen.GEN_BUS])):
        if name in row:
            fits &= own == read_number(row[name], None)
    found = np.flatnonzero(fits).tolist()
    if "id" in row:
        wanted = row["id"].strip("' ").casefold()
        # A spreadsheet takes an ID of digits for a number.
        found = [k for k in found if ids and wanted in (ids[k], f"{ids[k]}.0", f"{ids[k]},0")]
    if not found:
        raise InputError(f"no generator has {' and '.join(said)}")
    if len(found) > 1:
        raise InputError(f"{len(found)} generators have {' and '.join(said)}; give the id or row")
    return found[0]
