"""The operating point in a pandapower net's result tables, in the rows of its converted network."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from polyopf.errors import InputError, MissingExtraError
from polyopf.opf.given.point import OperatingPoint
from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Bus, Gen
from polyopf.opf.network.origin import Element

# Buses that closed switches join have one voltage, to the digits that a saved net keeps.
_SAME_VOLTAGE = 1e-8


@dataclass(frozen=True, eq=False)
class Results:
    """A net's DataFrames by name, of which `res_bus` and its like are read."""

    frames: Mapping[str, Any]

    def of(self, element: Element, columns: Sequence[str]) -> list[float]:
        """Some of an element's results."""
        name = f"res_{element.kind}"
        frame: Any = self.frames.get(name)
        if frame is None or element.index not in frame.index:
            raise InputError(f"{element} of the case is missing from {name}")
        try:
            cells = [frame.at[element.index, column] for column in columns]
            return [np.nan if cell is None else float(cell) for cell in cells]
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"{name} {element.index}: {', '.join(columns)} must be numbers"
            ) from None


def is_net(source: Any) -> bool:
    """Whether it is a pandapower net. This does not import pandapower."""
    return any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__)


def saved_results(text: str) -> Results:
    """The result tables in the text that `pandapower.to_json` wrote."""
    if find_spec("pandapower") is None:
        raise MissingExtraError("a saved pandapower net", "pandapower")
    from polyopf.opf.files.pandapower.saved import read_results

    return Results(read_results(text))


def listed_results(tables: Mapping[str, Any]) -> Results:
    """The result tables in the field `net` of a result's dictionary."""
    import pandas as pd

    try:
        return Results({name: pd.DataFrame(x).set_index("index") for name, x in tables.items()})
    except (KeyError, TypeError, ValueError):
        raise InputError("the tables under 'net' are not lists of rows with an index") from None


def operating_point(results: Results, network: Network, grid: Grid) -> OperatingPoint:
    """The results of `runpp` or `runopp`, for the `network` of a net with the same elements."""
    origin = grid.origin
    if not origin.is_net:
        raise InputError(f"a net's results need a net as their case, which {network.name} is not")
    if not len(buses := results.frames.get("res_bus", ())):
        raise InputError("the net has no results; call pandapower's runpp or runopp first")
    known = {element.index for element in origin.bus}
    if strangers := [index for index in buses.index if index not in known]:
        raise InputError(f"bus {strangers[0]} is not in {network.name}")

    voltage = _voltages(results, network, grid)
    output = np.zeros(len(network.gen), complex)
    for element in origin.gen:
        if element.kind != "xward":
            output[element.row] = element.sign * complex(*results.of(element, ("p_mw", "q_mvar")))
    links = np.zeros((len(origin.dcline), 6))
    for element in origin.dcline:
        pf, pt = results.of(element, [f"p_{end}_mw" for end in element.ends])
        qf, qt = results.of(element, [f"q_{end}_mvar" for end in element.ends])
        links[element.row, 2:] = pf, -pt, -qf, -qt
    _fill_in_sources(output, voltage, network, grid)
    bus = [network.bus[:, Bus.BUS_I], np.abs(voltage), np.degrees(np.angle(voltage))]
    gen = [network.gen[:, Gen.GEN_BUS], output.real, output.imag]
    return OperatingPoint(
        {"bus": np.column_stack(bus), "gen": np.column_stack(gen), "dcline": links}
    )


def _voltages(results: Results, network: Network, grid: Grid) -> np.ndarray:
    """The complex voltage of each row of the bus table. `res_bus` lacks the auxiliary ones."""
    origin = grid.origin
    voltage = np.full(len(network.bus), np.nan, complex)
    live = set(grid.buses.row.tolist())
    for element in origin.bus:
        vm, va_deg = results.of(element, ("vm_pu", "va_degree"))
        own = vm * np.exp(1j * np.radians(va_deg))
        if element.row in live and not np.isfinite(own):
            raise InputError(f"{element} is supplied in the case, but has no voltage in res_bus")
        if abs(own - voltage[element.row]) > _SAME_VOLTAGE:
            raise InputError(
                f"{element} has a voltage of its own, but in the case a closed switch joins it to "
                f"bus {network.bus[element.row, Bus.BUS_I]:.0f}"
            )
        voltage[element.row] = own
    for element in origin.gen:
        if element.kind == "xward":
            vm, va_deg = results.of(element, ("vm_internal_pu", "va_internal_degree"))
            source = network.bus[:, Bus.BUS_I] == network.gen[element.row, Gen.GEN_BUS]
            voltage[source] = vm * np.exp(1j * np.radians(va_deg))

    # No current leaves the network at the others, such as star points and open ends.
    rows = grid.buses.row
    unknown = np.isnan(voltage[rows])
    if unknown.any():
        admittance = _admittance_matrix(grid)[unknown]
        driven = admittance[:, ~unknown] @ voltage[rows[~unknown]]
        voltage[rows[unknown]] = spsolve(admittance[:, unknown].tocsc(), -driven)
    return voltage


def _admittance_matrix(grid: Grid) -> sparse.csr_array:
    """The matrix that takes the buses' voltages to the currents into branches and shunts."""
    branches = grid.branches
    series = 1 / np.where(branches.impedance == 0, np.inf, branches.impedance)
    own = series + 0.5j * branches.charging
    ratio = branches.ratio
    start, end = branches.ends.T
    each = np.arange(len(grid.buses))
    values = [own / abs(ratio) ** 2, -series / ratio.conj(), -series / ratio, own, grid.buses.shunt]
    rows = np.concatenate([start, start, end, end, each])
    columns = np.concatenate([start, end, start, end, each])
    return sparse.csr_array((np.concatenate(values), (rows, columns)), (len(each), len(each)))


def _fill_in_sources(output: np.ndarray, voltage: np.ndarray, network: Network, grid: Grid) -> None:
    """Give the source inside each xward, which has no results, the MVA that leave its bus."""
    if rows := [element.row for element in grid.origin.gen if element.kind == "xward"]:
        idle = Dispatch(voltage[grid.buses.row], np.zeros(len(grid.units), complex))
        surplus = check.surplus(grid, idle, *check.flows(grid, idle.voltage))
        output[rows] = -surplus[grid.buses.find(network.gen[rows, Gen.GEN_BUS])] * grid.base_mva
