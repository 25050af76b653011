"""A pandapower net as a `Network`: the physics of its `runpp`, the choices of its `runopp`."""

from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.pandapower import assumptions, devices
from polyopf.opf.files.pandapower.circuit import circuit_of
from polyopf.opf.files.pandapower.costs import costs_of
from polyopf.opf.files.pandapower.flags import without_stray_flags
from polyopf.opf.files.pandapower.injections import dc_lines, fixed_load, generators, left_out
from polyopf.opf.files.pandapower.ratings import rated_branches
from polyopf.opf.files.pandapower.tables import BUS_COLUMNS, Table, check_net
from polyopf.opf.files.pandapower.voltages import limit_voltages
from polyopf.opf.network import Network
from polyopf.opf.network.columns import BUS_NUMBER_COLUMNS, Bus, BusType, Gen
from polyopf.opf.network.origin import Origin


def network_from_pandapower(
    net: Any, name: str | None = None, source: str | None = None
) -> Network:
    """The network of a net, whose bus numbers are the net's indices. The net is not changed."""
    name = name or str(net.get("name") or "pandapower net")
    try:
        fields = _network_fields(net)
    except InputError as error:
        raise InputError(f"{source or name}: {error}") from error.__cause__
    return Network(name=name, source=source, current_limits=True, **fields)


def _network_fields(net: Any) -> dict[str, Any]:
    """The arguments of `Network` for a net: its tables, warnings and `Origin`."""
    check_net(net)
    warnings: list[str] = []
    net = without_stray_flags(net, warnings)
    circuit = circuit_of(net)
    warnings += [*left_out(circuit), *circuit.warnings]
    branches = rated_branches(circuit, warnings)
    warnings += [*assumptions.not_applied(net), *assumptions.short_of_energy(circuit)]
    load = fixed_load(circuit, warnings)
    gens = generators(circuit, warnings)
    links = dc_lines(circuit, warnings)
    gencost, dclinecost = costs_of(net, gens, links, warnings)

    bus = branches.bus
    bus[: len(load), Bus.PD] = load.real
    bus[: len(load), Bus.QD] = load.imag
    voltage_limits = limit_voltages(circuit, bus, warnings)
    # A power flow on the saved case holds the voltage only at a PV bus.
    for element in gens.elements:
        at = int(gens.table[element.row, Gen.GEN_BUS])
        if element.kind in ("ext_grid", "gen", "xward"):
            bus[at, Bus.BUS_TYPE] = max(bus[at, Bus.BUS_TYPE], BusType.PV)
            bus[at, Bus.VM] = gens.table[element.row, Gen.VG]

    buses = Table(net, "bus")
    own_rows = set(circuit.bus_rows.tolist())
    movable = devices.devices(circuit, branches.halves)
    origin = Origin(
        bus=tuple(map(buses.element, range(len(buses)), circuit.bus_rows.tolist())),
        gen=gens.elements,
        branch=branches.elements,
        dcline=links.elements,
        shunts=branches.shunts,
        halves=branches.halves,
        limits=voltage_limits | gens.limits | branches.limits | links.limits,
        auxiliary={
            row: element
            for element in branches.elements
            for row in branches.branch[element.row, :2].astype(int).tolist()
            if row not in own_rows
        },
        counts={
            table.kind: (len(table), int(table.in_service.sum()))
            for table in Table.each(net, "bus", *BUS_COLUMNS)
            if len(table)
        },
        holds=assumptions.holds(circuit, movable),
        devices=movable,
        open_lines=devices.open_lines(circuit),
        unswitchable=devices.unswitchable(circuit),
        must_run=devices.must_run(circuit, gens.elements, bus),
        ignored=assumptions.ignored(circuit),
        energies=_energies(Table(net, "storage")),
    )
    numbers = _bus_numbers(buses.index, circuit.bus_rows, len(bus))
    tables = {"bus": bus, "gen": gens.table, "branch": branches.branch, "dcline": links.table}
    for name, columns in BUS_NUMBER_COLUMNS.items():
        tables[name][:, columns] = numbers[tables[name][:, columns].astype(int)]
    return {
        **tables,
        "base_mva": float(net.sn_mva),
        "gencost": gencost,
        "dclinecost": dclinecost,
        "uses_dclines": bool(links.elements),
        "extra": {
            f"{table}_name": np.array([[str(element)] for element in elements], object)
            for table in ("gen", "branch", "dcline")
            if (elements := getattr(origin, table))
        },
        "warnings": tuple(warnings),
        "origin": origin,
    }


def _energies(stores: Table) -> dict[int, tuple[float, float, float]]:
    """Each storage's least and largest energy, and its state of charge; NaN if it has none."""
    columns = ("min_e_mwh", 0), ("max_e_mwh", np.nan), ("soc_percent", np.nan)
    values = zip(*(stores.numbers(*column).tolist() for column in columns), strict=True)
    return dict(zip(stores.index, values, strict=True))


def _bus_numbers(indices: list[int], rows: np.ndarray, count: int) -> np.ndarray:
    """Each row's lowest pandapower index; auxiliary buses are numbered after all of those."""
    numbers = np.full(count, np.inf)
    np.minimum.at(numbers, rows, indices)
    auxiliary = np.isinf(numbers)
    numbers[auxiliary] = max(indices) + 1 + np.arange(auxiliary.sum())
    return numbers
