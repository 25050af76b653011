"""A net's costs. Each is a function of its element's own power, in pandapower's sign."""

from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.pandapower.injections import Rows
from polyopf.opf.files.pandapower.tables import Table
from polyopf.opf.network.columns import Cost, CostModel, DcLine
from polyopf.opf.network.validation import listed

_PRICED = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")
_COEFFICIENTS = (
    *("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"),
    *("cq2_eur_per_mvar2", "cq1_eur_per_mvar", "cq0_eur"),
)
_FREE = [CostModel.POLYNOMIAL, 0, 0, 1, 0.0]

Key = tuple[str, int, str]
"""An element's table and index, and p or q."""


def costs_of(
    net: Any, gens: Rows, links: Rows, warnings: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """MATPOWER's `gencost` and `dclinecost`."""
    if not len(Table(net, "poly_cost")) and not len(Table(net, "pwl_cost")):
        warnings.append("the net has no costs, so total generation is minimized, as by runopp")
        return np.tile([CostModel.POLYNOMIAL, 0, 0, 2, 1.0, 0.0], (len(gens.table), 1)), None

    dispatched = {(each.kind, each.index) for each in gens.elements + links.elements}
    given = _given(net, dispatched, warnings)
    gencost = [
        _row(given.get((each.kind, each.index, part)), each.sign)
        for part in ("pq" if any(part == "q" for *_, part in given) else "p")
        for each in gens.elements
    ]
    dclinecost = []
    for each, line in zip(links.elements, links.table, strict=True):
        if (each.kind, each.index, "q") in given:
            raise InputError(f"net.{each}: a cost of its reactive power is not modelled")
        # The price is on p_from_mw. Against the line's direction, that is minus what arrives.
        own = (1, 0) if each.ends[0] == "from" else (line[DcLine.LOSS1] - 1, line[DcLine.LOSS0])
        dclinecost.append(_row(given.get((each.kind, each.index, "p")), *own))
    return _stacked(gencost), _stacked(dclinecost) if dclinecost else None


def _given(
    net: Any, dispatched: set[tuple[str, int]], warnings: list[str]
) -> dict[Key, np.ndarray]:
    """Each dispatched element's cost: three coefficients, highest power first, or (points, 2)."""
    given: dict[Key, np.ndarray] = {}
    seen: set[Key] = set()
    idle: dict[str, None] = {}
    for table in Table.each(net, "poly_cost", "pwl_cost"):
        kinds = table.words("et")
        is_polynomial = table.kind == "poly_cost"
        table.refuse(~np.isin(kinds, _PRICED), f"et is none of {', '.join(_PRICED)}")
        indices = table.finite("element", np.ones(len(table), bool)).astype(int)
        owners = list(zip(kinds.tolist(), indices.tolist(), strict=True))
        used = np.array([owner in dispatched for owner in owners], bool)
        idle |= {f"{kinds[k]} {indices[k]}": None for k in np.flatnonzero(~used)}
        if is_polynomial:
            coefficients = np.column_stack([table.finite(name, used) for name in _COEFFICIENTS])
        else:
            parts = table.words("power_type")
            table.refuse(used & ~np.isin(parts, ("p", "q")), "power_type is neither p nor q")
        for k in np.flatnonzero(used):
            kind, index = owners[k]
            place = f"net.{table.kind} {table.index[k]}"
            keys = {(kind, index, part) for part in ("pq" if is_polynomial else str(parts[k]))}
            if keys & seen:
                raise InputError(f"{place}: {kind} {index} already has a cost")
            seen |= keys
            if not is_polynomial:
                given[keys.pop()] = _points(table.frame.iloc[k].get("points"), place)
                continue
            active, reactive = coefficients[k].reshape(2, 3)
            given[kind, index, "p"] = np.append(active[:2], active[2] + reactive[2])
            if reactive[:2].any():
                given[kind, index, "q"] = np.append(reactive[:2], 0)
    if idle:
        warnings.append(
            f"not in service or not controllable, so its cost is not counted: {listed(list(idle))}"
        )
    return given


def _points(pieces: Any, place: str) -> np.ndarray:
    """The (MW, cost) points of a `pwl_cost`. Its first piece's line passes through the origin."""
    try:
        start, end, slope = np.array(pieces, float, ndmin=2).T
    except (TypeError, ValueError):
        raise InputError(f"{place}: points must be a list of [from, to, slope]") from None
    if not np.isfinite([start, end, slope]).all():
        raise InputError(f"{place}: its points must be finite numbers")
    if (start[1:] != end[:-1]).any() or (end < start).any():
        raise InputError(f"{place}: each piece must run upward from where the last one ends")
    if not (wide := end > start).any():
        return np.array([0, slope[0], 0])
    cost = np.cumsum(np.append(start[0] * slope[0], ((end - start) * slope)[wide]))
    return np.column_stack([np.append(start[0], end[wide]), cost])


def _row(cost: np.ndarray | None, scale: float, offset: float = 0.0) -> list[float]:
    """A row of a cost table, for MATPOWER's power P, where the element's is `scale P + offset`."""
    if cost is None:
        return _FREE
    if cost.ndim == 1:
        slope = 2 * cost[0] * offset + cost[1]
        value = float(np.polyval(cost, offset))
        return [CostModel.POLYNOMIAL, 0, 0, 3, cost[0] * scale**2, slope * scale + 0.0, value]
    points = np.column_stack([(cost[:, 0] - offset) / scale + 0.0, cost[:, 1]])
    return [CostModel.PW_LINEAR, 0, 0, len(points), *points[:: 1 if scale > 0 else -1].flat]


def _stacked(rows: list[list[float]]) -> np.ndarray:
    width = max(map(len, rows), default=Cost.COST)
    return np.array([row + [0.0] * (width - len(row)) for row in rows], float)
