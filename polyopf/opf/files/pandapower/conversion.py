"""A pandapower net as a `Network`: the physics of its ``runpp``, the choices of its ``runopp``."""

from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.pandapower.circuit import circuit_of
from polyopf.opf.files.pandapower.costs import costs_of
from polyopf.opf.files.pandapower.injections import dc_lines, fixed_load, generators, left_out
from polyopf.opf.files.pandapower.ratings import rated_branches
from polyopf.opf.files.pandapower.tables import Table, check_net, not_applied
from polyopf.opf.files.pandapower.voltages import limit_voltages
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus, BusType, DcLine, Gen
from polyopf.opf.network.origin import Origin


def network_from_pandapower(
    net: Any, name: str | None = None, source: str | None = None
) -> Network:
    """Bus numbers are pandapower's bus indices. The net is not changed."""
    name = name or str(net.get("name") or "pandapower net")
    try:
        parts = _parts(net)
    except InputError as error:
        raise InputError(f"{source or name}: {error}") from error.__cause__
    return Network(name=name, source=source, current_limits=True, **parts)


def _parts(net: Any) -> dict[str, Any]:
    check_net(net)
    circuit = circuit_of(net)
    rated = rated_branches(circuit)
    warnings = [*left_out(circuit), *circuit.warnings, *rated.warnings, *not_applied(net)]
    load = fixed_load(circuit, warnings)
    gens, links = generators(circuit, warnings), dc_lines(circuit, warnings)
    gencost, dclinecost = costs_of(net, gens, links, warnings)

    bus = rated.bus
    bus[: len(load), Bus.PD], bus[: len(load), Bus.QD] = load.real, load.imag
    voltage_limits = limit_voltages(circuit, bus, warnings)
    # A power flow on the saved case holds the voltage only at a PV bus.
    for element in gens.elements:
        at = int(gens.table[element.row, Gen.GEN_BUS])
        if element.kind in ("ext_grid", "gen", "xward"):
            bus[at, Bus.BUS_TYPE] = max(bus[at, Bus.BUS_TYPE], BusType.PV)
            bus[at, Bus.VM] = gens.table[element.row, Gen.VG]

    own = set(circuit.node.tolist())
    auxiliary = {
        row: element
        for element in rated.elements
        for row in rated.branch[element.row, :2].astype(int).tolist()
        if row not in own
    }
    indices = net.bus.index.tolist()
    numbers = _bus_numbers(indices, circuit.node, len(bus))
    for table, columns in (
        (bus, [Bus.BUS_I]),
        (gens.table, [Gen.GEN_BUS]),
        (rated.branch, [Branch.F_BUS, Branch.T_BUS]),
        (links.table, [DcLine.F_BUS, DcLine.T_BUS]),
    ):
        table[:, columns] = numbers[table[:, columns].astype(int)]
    origin = Origin(
        bus=tuple(map(Table(net, "bus").element, range(len(indices)), circuit.node.tolist())),
        auxiliary=auxiliary,
        gen=gens.elements,
        branch=rated.elements,
        dcline=links.elements,
        shunts=rated.shunts,
        halves=rated.halves,
        limits=voltage_limits | gens.limits | rated.limits | links.limits,
    )
    return {
        "base_mva": float(net.sn_mva),
        "bus": bus,
        "gen": gens.table,
        "branch": rated.branch,
        "dcline": links.table,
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


def _bus_numbers(indices: list[int], rows: np.ndarray, count: int) -> np.ndarray:
    """Each row's lowest pandapower index; auxiliary buses are numbered after all of those."""
    numbers = np.full(count, np.inf)
    np.minimum.at(numbers, rows, indices)
    auxiliary = np.isinf(numbers)
    numbers[auxiliary] = max(indices) + 1 + np.arange(auxiliary.sum())
    return numbers
