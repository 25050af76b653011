"""Lines and transformers: their flows, and the ratings that limit them."""

import numpy as np

from polyopf.opf.components import physics
from polyopf.opf.components.records import Stack
from polyopf.opf.components.state import State
from polyopf.opf.grid import Dispatch, check
from polyopf.opf.network.columns import Branch

FLOWS = "flow at from end", "flow at to end"
"""The quantities of the rows that hold a branch's apparent power to its rating."""


def branches(state: State) -> None:
    """An ideal transformer at the from end, and then a pi circuit."""
    lines = state.grid.branches
    columns = [Branch.BR_R, Branch.BR_X, Branch.BR_B, Branch.TAP, Branch.SHIFT]
    r, x, b, tap, shift = state.numbers(lines.table[:, columns].T)
    tap = np.where(tap == 0, state.numbers(1), tap)
    near = state.voltage[lines.from_bus] * (state.turn(-shift) * (1 / tap))
    far = state.voltage[lines.to_bus]
    is_ideal = lines.impedance == 0
    size = np.where(is_ideal, 1, r * r + x * x)
    series = physics.series_current(near, far, state.complex(r / size, -x / size))
    if is_ideal.any():
        series += _ideal_currents(state, np.flatnonzero(is_ideal), near - far)
    currents = physics.branch_currents(near, far, series, state.complex(0 * b, b / 2))

    rating = state.per_unit(lines.table[:, Branch.RATE_A])
    powers = []
    for end, voltage, ratio in ((0, near, tap), (1, far, tap / tap)):
        name = ("from", "to")[end]
        power = physics.power(voltage, currents[end])
        if state.flows:
            p = state.define(state.branches, f"P at {name} end", power.real)
            q = state.define(state.branches, f"Q at {name} end", power.imag)
            power = p + q * 1j
        powers.append(power)
        most = np.where(np.isfinite(lines.rating), rating, np.inf)
        state.limit_modulus(state.branches, FLOWS[end], power, most, "RATE_A")
        if (rated := np.isfinite(lines.max_current[:, end])).any():
            most = rating[rated] * state.numbers(lines.current_scale[rated, end])
            current = currents[end][rated] * (1 / ratio[rated])
            state.limit(
                state.branches[rated],
                f"current at {name} end",
                current * current.conj(),
                upper=most * abs(most),
                scale=1 / (2 * abs(most)),
                columns=("", "RATE_A"),
            )
    state.at_from, state.at_to = powers


def _ideal_currents(state: State, ideal: np.ndarray, drop: Stack) -> Stack:
    """The series current of each branch that has no impedance: any, with no voltage `drop`."""
    grid = state.grid

    def value(dispatch: Dispatch, _: np.ndarray) -> np.ndarray:
        near = dispatch.voltage[grid.branches.from_bus] / grid.branches.ratio
        entering = np.conj(check.distributed_flows(grid, dispatch)[0] / near)
        return (entering - 0.5j * grid.branches.charging * near)[ideal]

    current = state.variables(state.branches[ideal], "current", value=value, kind="complex")
    state.limit_modulus(state.branches[ideal], "voltage drop", drop[ideal], 0, None)
    return current.summed(ideal, len(state.branches))
