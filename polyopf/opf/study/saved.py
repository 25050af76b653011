"""A network at its chosen positions, made fit for a MATPOWER file and its power flow."""

from dataclasses import replace

import numpy as np

from polyopf.opf.grid import Grid
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus, BusType


def with_bus_types(network: Network) -> Network:
    """The network with the bus types that a power flow needs after units stop or branches open.

    A bus without a running unit holds no voltage. An island whose reference has none gets its
    largest unit's bus for that, and an island without any unit or load is isolated.
    """
    grid = Grid.of(network, "loss")
    buses = grid.buses
    units = grid.units[grid.units.kind == UnitKind.GENERATOR]
    kinds = buses.table[:, Bus.BUS_TYPE].copy()
    kinds[np.setdiff1d(np.arange(len(buses)), units.bus)] = BusType.PQ
    for island in np.unique(grid.island).tolist():
        members = grid.island == island
        own = units[members[units.bus]]
        if len(own) and BusType.REF not in kinds[members]:
            kinds[own.bus[own.pmax.argmax()]] = BusType.REF
        elif not (len(own) or buses.load[members].any() or network.dcline is not None):
            kinds[members] = BusType.NONE
    bus = network.bus.copy()
    bus[buses.row, Bus.BUS_TYPE] = kinds
    return replace(network, bus=bus)


def with_plain_ratings(network: Network) -> Network:
    """The network with a rating for both ends of each row that is rated at one end only.

    Such a row has no shunts, so its to end carries `TAP` times the current of its from end.
    """
    if not (network.origin and network.origin.unrated_ends):
        return network
    branch = network.branch.copy()
    for row, unrated in network.origin.unrated_ends.items():
        tap = branch[row, Branch.TAP]
        branch[row, Branch.RATE_A] *= max(1, tap if unrated else 1 / tap)
    return replace(network, branch=branch, origin=replace(network.origin, unrated_ends={}))
