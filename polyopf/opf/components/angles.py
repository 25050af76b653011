"""Limits on the angle between two voltages, as rows on `W = V_f conj(V_t)`."""

from math import ceil

import numpy as np

from polyopf.opf.components.numbers import decimals
from polyopf.opf.components.records import Stack
from polyopf.opf.components.state import Elements, State
from polyopf.opf.grid.equipment import angle_limits as arcs
from polyopf.opf.network.columns import Branch, Bus


def angle_limits(state: State) -> None:
    """`ANGMIN <= angle(V_f) - angle(V_t) <= ANGMAX` on the branches that have such limits."""
    lines = state.grid.branches
    ends = arcs(lines.table)
    # The width decides the form of the rows, so it is exact in either arithmetic.
    distinct, place = np.unique(ends[0] + 1j * ends[1], return_inverse=True)
    width = decimals(distinct.imag) - decimals(distinct.real)
    limited = (width < 360)[place]
    if not limited.any():
        return
    low, high = state.numbers(np.where(limited, ends, 0))
    form = np.sign(width - 180).astype(int)[place]
    controls = state.grid.controls
    is_switched = np.isin(lines.row, list(controls.switched))
    is_wedge = (form < 0) & ~np.isin(lines.row, list(controls.shift))
    in_flows = limited & is_wedge & (is_switched | state.grid.branch_flow)
    if in_flows.any():
        shift = state.numbers(lines.table[in_flows, Branch.SHIFT])
        arc = low[in_flows] - shift, high[in_flows] - shift
        _wedges(state, state.branches[in_flows], state.across[in_flows], *arc)
    if (rest := limited & ~in_flows).any():
        opened = (1 - state.closed[rest]) if is_switched[rest].any() else None
        arcs_ = lines.ends[rest], low[rest], high[rest], form[rest]
        _arcs(state, state.branches[rest], "angle", *arcs_, ("ANGMIN", "ANGMAX"), opened)


def _wedges(
    state: State, elements: Elements, across: Stack, low: np.ndarray, high: np.ndarray
) -> None:
    """Hold complex quantities in arcs of under half a turn, or at zero."""
    state.limit(elements, "angle", (across * state.turn(-low)).imag, lower=0, columns=None)
    state.limit(elements, "angle", (across * state.turn(-high)).imag, upper=0, columns=None)
    ray = low == high
    along = (across[ray] * state.turn(-low[ray])).real
    state.limit(elements[ray], "angle side", along, 0, columns=None)


def reference_differences(state: State) -> None:
    """Only differences of angles count, so a further reference bus is held against the first."""
    grid = state.grid
    further = np.setdiff1d(np.flatnonzero(grid.buses.is_reference), grid.anchors)
    if len(further) and not grid.branch_flow:
        first = grid.anchors[grid.island[further]]
        apart = _file_angles(state, further) - _file_angles(state, first)
        ends = np.column_stack([further, first])
        form = np.full(len(further), -1)
        _arcs(state, state.buses[further], "reference angle", ends, apart, apart, form, None)


def reference_angles(state: State) -> None:
    """Hold each island's reference at the file's angle, for rows that a common turn changes."""
    anchors = state.grid.anchors
    turned = state.voltage[anchors] * state.turn(-_file_angles(state, anchors))
    state.equal(state.buses[anchors], "angle", turned.imag)
    state.limit(state.buses[anchors], "angle side", turned.real, 0, columns=None)


def _file_angles(state: State, buses: np.ndarray) -> np.ndarray:
    return state.numbers(np.nan_to_num(state.grid.buses.table[buses, Bus.VA], posinf=0, neginf=0))


def _arcs(
    state: State,
    elements: Elements,
    quantity: str,
    ends: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    form: np.ndarray,
    columns: tuple[str, str] | None,
    opened: Stack = None,
) -> None:
    """Hold the angle between the buses `ends`, of shape (elements, 2), from `low` to `high`.

    Any arc is `Re(W exp(-j middle)) >= cos(half) |V_f| |V_t|`. `form` is -1, 0 or 1 for one that is
    under, at or over half a turn. One that is under is also a wedge between two half planes; the
    solvers then get only those, which need no magnitudes. Where `opened` is 1, the rows lapse.
    """
    tops = [state.voltage_limits(bus)[1] for bus in ends.T]
    top = np.prod([np.where((each > 0) & (each < np.inf), each, 1) for each in tops], axis=0)
    scale = 1 / state.numbers([max(ceil(each), 1) for each in top.tolist()])
    across = state.voltage[ends[:, 0]] * state.voltage[ends[:, 1]].conj() * scale

    def turned(chosen: np.ndarray, degrees: np.ndarray) -> Stack:
        return across[chosen] * state.turn(-degrees[chosen])

    middle = (low + high) / 2
    lapse = state.zeros(len(elements)) if opened is None else opened * 2  # the rows are within 2
    if (whole := (form >= 0) | state.exact).any():
        excess = turned(whole, middle).real + lapse[whole]
        curved = np.flatnonzero(((form > 0) | state.exact)[whole])
        chosen = np.flatnonzero(whole)[curved]
        sizes = state.magnitude(ends[chosen, 0]) * state.magnitude(ends[chosen, 1])
        floor = sizes * state.turn((high - low)[chosen] / 2).real * scale[chosen]
        excess -= floor.summed(curved, excess.count)
        state.limit(elements[whole], f"{quantity} range", excess, 0, columns=columns)
    ray = (low == high) & (opened is None)
    if ray.any():
        state.limit(elements[ray], quantity, turned(ray, low).imag, 0, 0, columns=columns)
    if (side := low == high).any():
        along = turned(side, low).real + lapse[side]
        state.limit(elements[side], f"{quantity} side", along, 0, columns=None)
    if (wedge := (form < 0) & ~ray).any():
        own = elements[wedge]
        state.limit(own, quantity, turned(wedge, low).imag + lapse[wedge], 0, columns=columns)
        state.limit(
            own, quantity, turned(wedge, high).imag - lapse[wedge], upper=0, columns=columns
        )
