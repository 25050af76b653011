"""Where the rows of a converted network came from, and results in the source's own terms."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from polyopf.opf.network.devices import Device, Hold, phrases
from polyopf.opf.network.validation import listed

__all__ = ["CONSUMERS", "Element", "Limit", "Limits", "OpenLine", "Origin"]

Rows = Sequence[Mapping[str, Any]]

CONSUMERS = ("load", "storage")
"""pandapower counts the power of these as consumed."""

LEAST_LEG = 1e-3
"""A leg of a T circuit with less of the impedance than this is too near a short circuit."""


@dataclass(frozen=True)
class Element:
    """Element `index` of the pandapower table `kind`, which became `row` (from 0) of a network.

    `ends` are pandapower's names for a branch's from and to ends; an end inside a transformer has
    none. `rated` is the current that loads each end to 100%, in MVA at 1 per unit. `buses` are the
    net's buses that the element is connected to, and `name` is the user's name for it.
    """

    kind: str
    index: int
    row: int
    ends: tuple[str | None, str | None] = (None, None)
    rated: tuple[float, float] = (math.nan, math.nan)
    buses: tuple[int, ...] = ()
    name: str = ""

    def __str__(self) -> str:
        return f"{self.kind} {self.index}"

    @property
    def sign(self) -> int:
        """Its own power over the power that it injects: -1 for a consumer."""
        return -1 if self.kind in CONSUMERS else 1

    @property
    def place(self) -> str:
        """Such as "bus 4" or "buses 4-7"."""
        return ("bus " if len(self.buses) == 1 else "buses ") + "-".join(map(str, self.buses))


@dataclass(frozen=True)
class Limit:
    """The `value` in an element's `column`. In the network's table it is `value * scale`."""

    element: Element
    column: str
    value: float
    unit: str
    scale: float = 1.0

    def __str__(self) -> str:
        return f"{self.element} {self.column}"


Limits = dict[tuple[str, int, str], list[Limit]]
"""By table, row and column name. Several may stand behind one cell, which has the tightest."""


@dataclass(frozen=True)
class OpenLine:
    """A net's line that is not `in_service`, or has these open `switches`, or both."""

    in_service: bool
    switches: tuple[int, ...]


@dataclass(frozen=True)
class Origin:
    """What the tables of a converted network do not tell. Only a pandapower net has elements."""

    bus: tuple[Element, ...] = ()
    """Buses that closed switches join share a row."""

    gen: tuple[Element, ...] = ()

    branch: tuple[Element, ...] = ()
    """A three-winding transformer has three rows, and a T circuit two."""

    shunts: Mapping[int, tuple[complex, complex]] = field(default_factory=dict)
    """For a branch row, the admittances (GS + j BS) at its two ends that MATPOWER's branch cannot
    hold, such as iron losses, and that were added to its buses instead."""

    dcline: tuple[Element, ...] = ()

    halves: Mapping[int, int] = field(default_factory=dict)
    """The second row of each branch that is a T circuit around an auxiliary bus."""

    limits: Limits = field(default_factory=dict)

    auxiliary: Mapping[int, Element] = field(default_factory=dict)
    """For the row of each auxiliary bus, such as a star point, the branch that it lies in."""

    counts: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    """For each of the net's tables, how many elements it has, and how many are in service."""

    holds: tuple[Hold, ...] = ()
    """What an operator could move, and the model holds still unless it is controlled."""

    devices: tuple[Device, ...] = ()

    open_lines: Mapping[int, OpenLine] = field(default_factory=dict)

    unswitchable: Mapping[int, str] = field(default_factory=dict)
    """For a branch row, why its status alone would not switch its element."""

    lost: frozenset[int] = frozenset()
    """The branch rows that an outage has taken out, and that no switching closes."""

    must_run: Mapping[int, str] = field(default_factory=dict)
    """For a gen row, why its status alone would not stop its element."""

    is_restated: bool = False
    """Whether a net's rows were stated anew for its controls."""

    unrated_ends: Mapping[int, int] = field(default_factory=dict)
    """For a branch row whose rating limits the current at one end only, the other: 0 is from."""

    ignored: tuple[str, ...] = ()
    """What limits the real network and not the model, such as "the energy of storage 2"."""

    energies: Mapping[int, tuple[float, float, float]] = field(default_factory=dict)
    """The `min_e_mwh`, `max_e_mwh` and `soc_percent` of each storage, by its index."""

    @property
    def held(self) -> tuple[str, ...]:
        """Phrases for all the `holds`, such as "the tap changer of trafo 0"."""
        return phrases(self.holds)

    @property
    def is_net(self) -> bool:
        """Whether the source is a pandapower net."""
        return bool(self.bus)

    def element(self, table: str, row: int) -> Element | None:
        """The element that a row came from, if any. Of joined buses, the one of lowest index."""
        return self._elements.get((table, row))

    def label(self, table: str, row: int) -> str:
        """What messages call a row: "trafo 0" in a net, and otherwise "branch row 1"."""
        if table == "bus" and row in self.auxiliary:
            return f"the auxiliary bus of {self.auxiliary[row]}"
        return str(self.element(table, row) or f"{table} row {row + 1}")

    def named(self, table: str, rows: Iterable[int]) -> str:
        """What messages call some rows: "line 3, trafo 0", or "branch row 4, 9"."""
        if self.is_net:
            return listed(list(dict.fromkeys(self.label(table, int(row)) for row in rows)))
        return f"{table} row {listed([int(row) + 1 for row in rows])}"

    @cached_property
    def _elements(self) -> dict[tuple[str, int], Element]:
        return {
            (table, element.row): element
            for table in ("bus", "gen", "branch", "dcline")
            for element in sorted(getattr(self, table), key=lambda each: -each.index)
        }

    def tables(
        self, bus: Rows, gen: Rows, branch: Rows, dcline: Rows = (), controls: Rows = ()
    ) -> dict[str, Any]:
        """Turn a result's lists into DataFrames named, indexed and signed like `net.res_*`."""
        import pandas as pd

        frames = {}
        for name, rows in self.results(bus, gen, branch, dcline, controls).items():
            frame = pd.DataFrame(rows).set_index("index").rename_axis(None)
            frames[name] = frame.astype(dict.fromkeys(frame.select_dtypes(exclude=bool), float))
        return frames

    def results(
        self, bus: Rows, gen: Rows, branch: Rows, dcline: Rows = (), controls: Rows = ()
    ) -> dict[str, Rows]:
        """The `tables` as lists of plain rows, each with its `index`; None for what is absent.

        The net's columns that `controls` set, such as `tap_pos`, are added to those tables.
        """
        found: dict[str, dict[int, dict[str, Any]]] = {}
        for element, columns in self._values(bus, gen, branch, dcline):
            row = found.setdefault(f"res_{element.kind}", {}).setdefault(element.index, {})
            # Of the ends of a branch, the most loaded counts.
            row |= {key: max(value, row.get(key, value)) for key, value in columns.items()}
        for table, index, column, value in self._positions(gen, branch, controls):
            row = found.setdefault(f"res_{table}", {}).setdefault(index, {})
            row[column] = math.nan if value is None else value
        return {
            name: [
                {"index": index} | {key: x if math.isfinite(x) else None for key, x in row.items()}
                for index, row in rows.items()
            ]
            for name, rows in found.items()
        }

    def _positions(self, gen: Rows, branch: Rows, controls: Rows) -> list[tuple]:
        """The table, index, column and value of each cell in the columns that controls set."""
        keys = "table", "index", "column", "value"
        chosen = [tuple(x[key] for key in keys) for each in controls for x in each["source"]]
        if not (columns := {(table, column) for table, _, column, _ in chosen}):
            return []
        still: list[tuple] = [(x.table, x.index, x.column, x.given) for x in self.devices]
        for elements, rows in ((self.gen, gen), (self.branch, branch)):
            still += [(x.kind, x.index, "in_service", rows[x.row]["in_service"]) for x in elements]
        return [cell for cell in still if (cell[0], cell[2]) in columns] + chosen

    def _values(
        self, bus: Rows, gen: Rows, branch: Rows, dcline: Rows
    ) -> Iterator[tuple[Element, dict[str, float]]]:
        """Each element with some of its result's columns; a branch comes once for each end."""
        for element in self.bus:
            values = _read(bus[element.row], "vm", "va_deg", "lam_p", "lam_q")
            if not bus[element.row].get("in_service", True):
                values = [math.nan] * 4
            yield element, dict(zip(("vm_pu", "va_degree", "lam_p", "lam_q"), values, strict=True))
        for element in self.gen:
            p, q = _read(gen[element.row], "pg_mw", "qg_mvar")
            if element.kind != "xward":  # its source is only a part of it
                yield element, {"p_mw": element.sign * p, "q_mvar": element.sign * q}
        voltages = {row["id"]: _read(row, "vm")[0] for row in bus}
        for element in self.branch:
            row = branch[element.row]
            shunts = self.shunts.get(element.row, (0j, 0j))
            for name, end, shunt, rated in zip(
                element.ends, ("from", "to"), shunts, element.rated, strict=True
            ):
                if name is None:
                    continue
                p, q = _read(row, f"p{end[0]}_mw", f"q{end[0]}_mvar")
                vm = voltages[row[end]]
                if shunt and (p or q):  # a branch that was taken out has neither
                    p += shunt.real * vm**2
                    q -= shunt.imag * vm**2
                yield element, {f"p_{name}_mw": p, f"q_{name}_mvar": q}
                if element.kind in ("line", "trafo", "trafo3w"):
                    loading = 100 * math.hypot(p, q) / (vm * rated) if vm * rated else math.nan
                    yield element, {"loading_percent": loading}
        for element in self.dcline if dcline else ():
            pf, qf, pt, qt = _read(dcline[element.row], "pf_mw", "qf_mvar", "pt_mw", "qt_mvar")
            for name, p, q in zip(element.ends, (pf, -pt), (-qf, -qt), strict=True):
                yield element, {f"p_{name}_mw": p, f"q_{name}_mvar": q}


def _read(row: Mapping[str, Any], *keys: str) -> list[float]:
    """Some of a row's values, with NaN for None."""
    return [math.nan if row[key] is None else row[key] for key in keys]
