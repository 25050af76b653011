"""The voltage limits of a net. Where switches join buses, every one of their limits holds."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.pandapower.circuit import Circuit
from polyopf.opf.files.pandapower.tables import Table
from polyopf.opf.network.columns import Bus, BusType
from polyopf.opf.network.origin import Limit, Limits


def limit_voltages(circuit: Circuit, bus: np.ndarray, warnings: list[str]) -> Limits:
    """Fill in `VMIN` and `VMAX` of the `bus` table, and return the net's limits behind them."""
    buses, gens = Table.each(circuit.net, "bus", "gen")
    live = bus[circuit.bus_rows, Bus.BUS_TYPE] != BusType.NONE
    limits: Limits = defaultdict(list)
    for table, rows, used in (
        (buses, circuit.bus_rows, live),
        (gens, circuit.at(gens), circuit.supplied(gens) & gens.controllable),
    ):
        for column, name in (("VMIN", "min_vm_pu"), ("VMAX", "max_vm_pu")):
            values = table.numbers(name)
            for k in np.flatnonzero(used & np.isfinite(values)):
                limit = Limit(table.element(k, int(rows[k])), name, float(values[k]), "pu")
                limits["bus", int(rows[k]), column].append(limit)

    lowest = buses.numbers("min_vm_pu")
    highest = buses.numbers("max_vm_pu")
    for table in Table.each(circuit.net, "ext_grid", "gen", "xward"):
        held = circuit.supplied(table) & ~table.controllable
        rows = circuit.source_rows if table.kind == "xward" else circuit.at(table)
        values = table.finite("vm_pu", held)
        places = table.places("bus", buses)
        table.refuse(held & (values <= 0), "vm_pu must be positive")
        outside = (values < lowest[places]) | (values > highest[places])
        if (outside := outside & held & (table.kind != "xward")).any():
            warnings.append(
                f"{table.named(outside)}: not controllable, so its vm_pu holds and overrides the "
                "limits of its bus, as in runopp"
            )
        for k in np.flatnonzero(held):
            limit = Limit(table.element(k, int(rows[k])), "vm_pu", float(values[k]), "pu")
            for key in (("bus", int(rows[k]), "VMIN"), ("bus", int(rows[k]), "VMAX")):
                if outside[k]:
                    limits[key] = [each for each in limits[key] if each.column == "vm_pu"]
                limits[key].append(limit)

    for row in sorted({row for _, row, _ in limits}):
        lower, lower_name = _tightest(limits["bus", row, "VMIN"], max, bus[row, Bus.VMIN])
        upper, upper_name = _tightest(limits["bus", row, "VMAX"], min, bus[row, Bus.VMAX])
        if upper <= 0:
            raise InputError(f"{upper_name} must be positive")
        if lower > upper:
            raise InputError(
                f"{lower_name or 'the lowest voltage'} ({lower:g}) is above "
                f"{upper_name or 'the highest voltage'} ({upper:g}), and both hold for one voltage"
            )
        bus[row, [Bus.VMIN, Bus.VMAX]] = lower, upper
    return dict(limits)


def _tightest(limits: list[Limit], choose: Callable, default: float) -> tuple[float, str]:
    """The value and name of the limit that `max` or `min` chooses; of none, the `default`."""
    return choose(((limit.value, str(limit)) for limit in limits), default=(default, ""))
