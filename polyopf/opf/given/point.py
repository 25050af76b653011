"""An operating point as another tool gave it: in a case's rows, in MW, per unit and degrees."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Bus

COLUMNS = {
    "bus": ("id", "vm", "va_deg"),
    "gen": ("bus", "pg_mw", "qg_mvar"),
    "branch": ("from", "to"),
    "dcline": ("from", "to", "pf_mw", "pt_mw", "qf_mvar", "qt_mvar"),
}
"""The columns of each table, by their names in a result. Bus numbers come first, as in a case."""


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """`tables` has arrays with the `COLUMNS`, and NaN for what is absent.

    `branch` only serves to recognize the network, so it may be left out; and so may `dcline`.
    """

    tables: dict[str, np.ndarray]
    warnings: tuple[str, ...] = ()

    def in_rows_of(self, network: Network) -> OperatingPoint:
        """The point with its buses in the network's order. Refuses one of another network."""
        buses = self.tables["bus"]
        order = _bus_order(buses[:, 0], network)
        for table in ("gen", "branch", "dcline"):
            if table in self.tables:
                _match_rows(table, self.tables[table], network)
        return replace(self, tables=self.tables | {"bus": buses[order]})

    def dispatch(self, grid: Grid) -> Dispatch:
        """The point on the equipment in service. Each island is turned to its reference angle."""
        units = grid.units
        vm, va_deg = self._values(grid, "bus", grid.buses.row)
        if (vm < 0).any():
            raise InputError(f"bus {grid.buses.id[vm.argmin()]}: the voltage magnitude is negative")
        va = np.radians(va_deg)
        va += (grid.buses.va - va)[grid.anchors][grid.island]

        output = np.zeros(len(units), complex)
        is_generator = units.kind == UnitKind.GENERATOR
        p, q = self._values(grid, "gen", units.row[is_generator])
        output[is_generator] = p + 1j * q
        if not is_generator.all():
            pf, pt, qf, qt = self._values(grid, "dcline", units.row[units.kind == UnitKind.DC_FROM])
            output[units.kind == UnitKind.DC_FROM] = -pf + 1j * qf
            output[units.kind == UnitKind.DC_TO] = pt + 1j * qt
        return Dispatch(vm * np.exp(1j * va), output / grid.base_mva)

    def _values(self, grid: Grid, table: str, rows: np.ndarray) -> np.ndarray:
        """The columns after the bus numbers, shape (columns, rows). All must be numbers."""
        if table not in self.tables:
            raise InputError(f"{table} row 1 of the case is missing")
        first = 2 if table == "dcline" else 1
        values = self.tables[table][rows, first:]
        if len(absent := np.argwhere(~np.isfinite(values))):
            row = int(rows[absent[0, 0]])
            place = grid.origin.label(table, row)
            if table == "bus" and not grid.origin.is_net:
                place = f"bus {self.tables['bus'][row, 0]:.0f}"
            key = COLUMNS[table][first + absent[0, 1]]
            raise InputError(f"{place} is in service in the case, but has no value for {key}")
        return values.T


def _bus_order(numbers: np.ndarray, network: Network) -> np.ndarray:
    """For each bus of the network, its place among some bus `numbers`, which must be the same."""
    own = network.bus[:, Bus.BUS_I]
    distinct, counts = np.unique(numbers, return_counts=True)
    for wrong, fault in (
        (own[~np.isin(own, numbers)], f"of {network.name} is missing"),
        (numbers[~np.isin(numbers, own)], f"is not in {network.name}"),
        (distinct[counts > 1], "comes twice"),
    ):
        if len(wrong):
            raise InputError(f"bus {wrong[0]:.16g} {fault}")
    return np.argsort(numbers)[np.searchsorted(distinct, own)]


def _match_rows(table: str, given: np.ndarray, network: Network) -> None:
    """Refuse a table of gens, branches or DC lines unless each row is at the network's buses."""
    width = 1 if table == "gen" else 2
    own = getattr(network, table)
    own = np.zeros((0, width)) if own is None else own[:, :width]
    given = given[:, :width]
    shared = min(len(own), len(given))
    row = int(np.append((own[:shared] != given[:shared]).any(axis=1), True).argmax())

    def place(buses: np.ndarray) -> str:
        return ("bus " if width == 1 else "buses ") + "-".join(f"{bus:.16g}" for bus in buses)

    if row < shared:
        fault = f"is at {place(given[row])}, and in {network.name} at {place(own[row])}"
    elif row < len(own):
        fault = f"of {network.name}, at {place(own[row])}, is missing"
    elif row < len(given):
        fault = f"at {place(given[row])} is not in {network.name}"
    else:
        return
    raise InputError(f"{table} row {row + 1} {fault}")
