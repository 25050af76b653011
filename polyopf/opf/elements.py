"""A network's buses, generators and branches as its source has them, for showing to its user."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from polyopf.opf.network import Network
from polyopf.opf.network.origin import Element, Origin


def elements(network: Network, table: str) -> list[Element]:
    """The elements behind the table `bus`, `gen`, `branch` or `dcline`.

    A pandapower net has its own, which may share a row or span several, and an auxiliary bus is
    none. Any other row is an element by itself: a bus by its number, and the rest of the kind
    "gen row" or the like, counted from 1.
    """
    origin = network.origin or Origin()
    rows = getattr(network, table)
    if rows is None:
        return []
    found = list(getattr(origin, table))
    taken = {each.row for each in found} | set(origin.auxiliary if table == "bus" else ())
    names = np.array(network.extra.get(f"{table}_name", ()), dtype=object).ravel()
    buses = rows[:, : 1 if table in ("bus", "gen") else 2].astype(np.int64).tolist()
    for row in sorted(set(range(len(rows))) - taken):
        name = names[row].strip() if len(names) == len(rows) and isinstance(names[row], str) else ""
        kind = "bus" if table == "bus" else f"{table} row"
        index = buses[row][0] if table == "bus" else row + 1
        found.append(Element(kind, index, row, buses=tuple(buses[row]), name=name))
    return found


def dispatched(network: Network) -> list[Element]:
    """The `elements` of the gen table, without the sources inside a net's xwards."""
    return [each for each in elements(network, "gen") if each.kind != "xward"]


def caption(network: Network, element: Element) -> str:
    """What a table's first column calls an element: "sgen 3" in a net, and else its row."""
    return str(element if network.origin and network.origin.is_net else element.index)


def power_decimals(gen: Sequence[Mapping[str, Any]]) -> int:
    """The decimals of MW that suit a result's generators: a feeder's kilowatts need more."""
    largest = max((abs(row["pg_mw"] or 0.0) for row in gen), default=0.0)
    return 2 if largest >= 10 or largest == 0 else 3 if largest >= 1 else 4
