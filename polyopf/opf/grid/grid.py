"""The network in service, per unit, with the meaning that MATPOWER gives its tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from polyopf.errors import InputError
from polyopf.opf.grid.controls import Controls, Positions
from polyopf.opf.grid.costs import Costs
from polyopf.opf.grid.couplings import Couplings, boxed_loads
from polyopf.opf.grid.equipment import Branches, Buses, UnitKind, Units, live_dclines
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Bus, BusType
from polyopf.opf.network.origin import Origin
from polyopf.opf.network.validation import listed

__all__ = ["Dispatch", "Grid", "components", "listed"]

OBJECTIVES = ("cost", "loss")


@dataclass(frozen=True, eq=False)
class Dispatch:
    """Complex voltages, shape (buses,), and the units' complex outputs, shape (units,).

    `variables` has the values of added components' own decisions, by name. `injected` is the
    complex power that those components then bring to each bus. On a grid with controls, `positions`
    says where those stand; by default, where the case has them.
    """

    voltage: np.ndarray
    output: np.ndarray
    variables: Mapping[str, complex] = field(default_factory=dict)
    injected: np.ndarray | complex = 0
    positions: Positions | None = None

    @property
    def outputs(self) -> np.ndarray:
        """The P of every unit, then the Q of every unit."""
        return np.concatenate([self.output.real, self.output.imag])


@dataclass(frozen=True, eq=False)
class Grid:
    """All that an optimal power flow needs. Messages use its `name`, and `origin` for rows."""

    network: Network
    objective: str
    name: str
    base_mva: float
    buses: Buses
    branches: Branches
    units: Units
    couplings: Couplings
    costs: Costs
    warnings: tuple[str, ...] = ()
    origin: Origin = field(default_factory=Origin)
    controls: Controls = field(default_factory=Controls)
    given: Network | None = None
    """The case as it was given, if `network` has put in service what may be switched."""
    branch_flow: bool = False
    """Whether it is stated without angles, in the branch flow model. It must then be radial."""
    is_fed_by_references: bool = False
    """Whether nothing but its reference buses can give active power to a radial grid."""

    @staticmethod
    def of(network: Network, objective: str = "cost", dclines: bool = False) -> Grid:
        """`warnings` holds the network's own, then those of the model."""
        if objective not in OBJECTIVES:
            raise InputError(f"the objective is 'cost' or 'loss', not {objective!r}")
        name, base = network.source or network.name, network.base_mva
        dclines = dclines or network.uses_dclines
        try:
            if (network.bus[:, Bus.BUS_TYPE] == BusType.NONE).all():
                raise InputError("no bus is in service")
            buses = Buses.of(network)
            branches, units = Branches.of(network, buses), Units.of(network, buses, dclines)
            couplings = Couplings.of(network, units)
            costs = Costs.of(network, units) if objective == "cost" else Costs.of_loss(units, base)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        warnings = network.warnings + _warnings(network, buses, branches, units, dclines)
        origin = network.origin or Origin()
        equipment = buses, branches, units, couplings, costs
        return Grid(network, objective, name, base, *equipment, warnings, origin)

    @staticmethod
    def with_controls(network: Network, controls: Controls, objective: str, dclines: bool) -> Grid:
        """The grid in which some things may move."""
        if not controls:
            return Grid.of(network, objective, dclines)
        grid = Grid.of(controls.available(network), objective, dclines)
        return replace(grid, controls=controls, given=network)

    def positions(self, dispatch: Dispatch) -> Positions:
        """Where the controls stand at a dispatch."""
        return dispatch.positions or self.start_positions

    @cached_property
    def start_positions(self) -> Positions:
        """The case's own positions, each moved to the nearest that is allowed."""
        return self.controls.snapped(Positions.of(self.given or self.network))

    @cached_property
    def draws_reactive_power(self) -> bool:
        """Whether it is fed by its references, and nothing else gives reactive power either."""
        buses = self.buses
        lines = self.branches
        gains = (
            buses.load.imag < 0,
            buses.shunt.imag > 0,
            lines.impedance.imag < 0,
            lines.charging > 0,
        )
        return self.is_fed_by_references and not (self.controls.bs or any(map(np.any, gains)))

    @property
    def has_dclines(self) -> bool:
        """Whether it models any DC line."""
        return bool((self.units.kind != UnitKind.GENERATOR).any())

    @property
    def bus_count(self) -> int:
        """The buses as the source counts them: a net's joined buses apart, and none auxiliary."""
        if not self.origin.is_net:
            return len(self.buses)
        return int(np.isin([each.row for each in self.origin.bus], self.buses.row).sum())

    @cached_property
    def island(self) -> np.ndarray:
        """The island of each bus. DC lines do not join islands."""
        return components(len(self.buses), self.branches.ends)

    @cached_property
    def anchors(self) -> np.ndarray:
        """For each island, the bus that sets its angle: its first reference, or its first bus."""
        order = np.argsort(~self.buses.is_reference, kind="stable")
        return order[np.unique(self.island[order], return_index=True)[1]]

    @property
    def start(self) -> Dispatch:
        """The file's voltages and outputs, moved inside their limits."""
        buses, units = self.buses, self.units
        magnitude = np.clip(np.where(buses.vm > 0, buses.vm, 1), buses.vmin, buses.vmax)
        p = np.clip(units.start.real, units.pmin, units.pmax)
        q = np.clip(units.start.imag, units.qmin, units.qmax)
        return Dispatch(magnitude * np.exp(1j * buses.va), p + 1j * q)


def components(count: int, ends: np.ndarray) -> np.ndarray:
    """The connected component of each node, given edges of shape (edges, 2)."""
    graph = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), (count, count))
    return connected_components(graph, directed=False)[1]


def _warnings(
    network: Network, buses: Buses, branches: Branches, units: Units, dclines: bool
) -> tuple[str, ...]:
    island = components(len(buses), branches.ends)
    first = np.unique(island, return_index=True)[1]
    notes = (
        (
            buses.id[first[np.bincount(island, buses.is_reference) == 0]],
            "no reference bus in the island of bus {}: its angle is free",
        ),
        (
            units.row[boxed_loads(units)] + 1,
            "gen row {}: a dispatchable load with two non-zero Q limits "
            "is a plain box, with no fixed power factor",
        ),
        (
            np.zeros(0) if dclines else live_dclines(network, buses) + 1,
            "dcline row {}: ignored, as in MATPOWER; use --dclines to model DC lines",
        ),
    )
    return tuple(text.format(listed(numbers)) for numbers, text in notes if len(numbers))
