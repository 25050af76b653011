"""Buses: the limits of their voltages, and the balance of their power."""

import numpy as np

from polyopf.opf.components.records import Elements
from polyopf.opf.components.state import State
from polyopf.opf.network.columns import Bus

BALANCES = "P balance", "Q balance"
"""The quantities of a bus's two equations. Each is what leaves the bus, less what it is given."""


def voltage_limits(state: State) -> None:
    """`VMIN^2 <= |V|^2 <= VMAX^2`, over twice the limit so that it reads as one on `|V|`."""
    if state.grid.branch_flow:  # the variables' own bounds say it
        return
    low, high = state.voltage_limits(np.arange(len(state.buses)))
    size = np.maximum(np.maximum(low, np.where(high < np.inf, high, low)), state.numbers(0.5))
    state.limit(
        state.buses,
        "voltage",
        state.level,
        np.where(low > 0, low * low, -np.inf),
        high * abs(high),
        0.5 if state.elastic else 1 / (2 * size),
        ("VMIN", "VMAX"),
    )


def power_balance(state: State) -> None:
    """What each bus is given goes to its load, its shunt and its branches."""
    grid = state.grid
    count = len(grid.buses)
    pd, qd = state.per_unit(grid.buses.table[:, [Bus.PD, Bus.QD]].T)
    leaving = state.stacks.concatenate([state.at_from, state.at_to, state.to_shunts])
    state.injection = leaving.summed(np.append(grid.branches.ends.T, np.arange(count)), count)
    generation = state.output.summed(grid.units.bus, count)
    state.supply = generation + state.injected - state.complex(pd, qd)
    mismatch = state.injection - state.supply
    state.equal(state.buses, BALANCES[0], mismatch.real)
    state.equal(state.buses, BALANCES[1], mismatch.imag)
    if grid.branch_flow:  # the flows cancel in this sum, so that it bounds each branch's loss
        whole = Elements.of("network", [0], ["total"])
        total = mismatch.summed().real
        state.limit(whole, BALANCES[0], -total, 0, columns=None, redundant=True)
