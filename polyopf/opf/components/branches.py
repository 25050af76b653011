"""Lines and transformers: their flows, and the ratings that limit them."""

import numpy as np

from polyopf.opf.components import physics
from polyopf.opf.components.branch_flow import PiCircuits, branch_flows
from polyopf.opf.components.records import Stack
from polyopf.opf.components.state import State
from polyopf.opf.components.transformers import Inner, inner_voltages
from polyopf.opf.grid import Dispatch, check
from polyopf.opf.network.columns import Branch

FLOWS = "flow at from end", "flow at to end"
"""The quantities of the rows that hold a branch's apparent power to its rating."""


def branches(state: State) -> None:
    """An ideal transformer at the from end, and then a pi circuit."""
    grid = state.grid
    lines = grid.branches
    count = len(lines)
    inner = inner_voltages(state)
    in_flows = np.isin(lines.row, list(grid.controls.switched)) | grid.branch_flow
    circuits = _pi_circuits(state, np.flatnonzero(~in_flows), inner)
    if in_flows.any():
        others = branch_flows(state, np.flatnonzero(in_flows), inner)
        order = np.argsort(np.argsort(in_flows, kind="stable"))
        powers, currents = (
            tuple(state.stacks.concatenate(pair)[order] for pair in zip(own, more, strict=True))
            for own, more in (
                (circuits.powers, others.powers),
                (circuits.currents, others.currents),
            )
        )
        circuits = PiCircuits(powers, currents)

    rating = state.per_unit(lines.table[:, Branch.RATE_A])
    flows = []
    for end, name in enumerate(("from", "to")):
        power = circuits.powers[end]
        if state.flows:
            p = state.define(state.branches, f"P at {name} end", power.real)
            q = state.define(state.branches, f"Q at {name} end", power.imag)
            power = p + q * 1j
        flows.append(power)
        most = np.where(np.isfinite(lines.rating), rating, np.inf)
        factor = state.closed if grid.controls.switched else None
        state.limit_modulus(state.branches, FLOWS[end], power, most, "RATE_A", factor)
        if not (rated := np.isfinite(lines.max_current[:, end])).any():
            continue
        most = rating[rated] * state.numbers(lines.current_scale[rated, end])
        squared = circuits.currents[end][rated]
        if end == 0:  # the transformer divides the current by its ratio
            squared *= 1 / inner.tap[rated] ** 2
            if "tap" in state.settings:
                tapped, tap = state.settings["tap"]
                squared -= (tap * tap - 1).summed(tapped, count)[rated] * (most * abs(most))
        state.limit(
            state.branches[rated],
            f"current at {name} end",
            squared,
            upper=most * abs(most),
            scale=1 / (2 * abs(most)),
            columns=("", "RATE_A"),
        )
    state.at_from, state.at_to = flows


def _pi_circuits(state: State, chosen: np.ndarray, inner: Inner) -> PiCircuits:
    """Some branches in the complex voltages. Currents are zero unless a rating limits them."""
    lines = state.grid.branches[chosen]
    r, x, b = state.numbers(lines.table[:, [Branch.BR_R, Branch.BR_X, Branch.BR_B]].T)
    near = inner.voltage[chosen]
    far = state.voltage[lines.to_bus]
    is_ideal = lines.impedance == 0
    size = np.where(is_ideal, 1, r * r + x * x)
    series = physics.series_current(near, far, state.complex(r / size, -x / size))
    if is_ideal.any():
        series += _ideal_currents(state, np.flatnonzero(is_ideal), near - far)
    currents = physics.branch_currents(near, far, series, state.complex(0 * b, b / 2))
    is_limited = np.isfinite(lines.max_current).any()
    return PiCircuits(
        (physics.power(near, currents[0]), physics.power(far, currents[1])),
        tuple(x * x.conj() if is_limited else state.zeros(len(lines)) for x in currents),
    )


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
