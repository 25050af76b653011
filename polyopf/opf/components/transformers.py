"""The ideal transformer at each branch's from end: fixed, or with a tap or a shift that is chosen.

What moves gets a voltage of its own behind it, which keeps every row quadratic.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polyopf.opf.components.records import Elements, Stack
from polyopf.opf.components.settings import add_setting, ends_of, step_numbers
from polyopf.opf.components.state import State
from polyopf.opf.grid import Dispatch
from polyopf.opf.grid.controls import Positions
from polyopf.opf.network.columns import Branch


@dataclass(frozen=True, eq=False)
class Inner:
    """The `voltage` behind each branch's transformer, where the pi circuit begins.

    `level` is its squared modulus, and `low` and `high` bound its modulus. In the branch flow model
    the voltage is zero. `tap` is the fixed ratio, which is 1 where the ratio is chosen.
    """

    voltage: Stack
    level: Stack
    low: np.ndarray
    high: np.ndarray
    tap: np.ndarray


def inner_voltages(state: State) -> Inner:
    """Add the taps and shifts that move, and return what is behind all transformers."""
    grid = state.grid
    lines = grid.branches
    tap, shift = state.numbers(lines.table[:, [Branch.TAP, Branch.SHIFT]].T)
    is_tapped = np.isin(lines.row, list(grid.controls.tap))
    is_shifted = np.isin(lines.row, list(grid.controls.shift))
    tap = np.where((tap == 0) | is_tapped, state.numbers(1), tap)
    low, high = state.voltage_limits(lines.from_bus)
    inner = Inner(state.voltage[lines.from_bus], state.level[lines.from_bus], low, high, tap)
    if is_tapped.any():
        inner = _tap_changers(state, np.flatnonzero(is_tapped), inner)
    if is_shifted.any():
        inner = _phase_shifters(state, np.flatnonzero(is_shifted), inner)
    voltage = inner.voltage
    if not grid.branch_flow:
        voltage *= state.turn(np.where(is_shifted, 0 * shift, -shift)) * (1 / tap)
    level = inner.level * (1 / tap**2) if grid.branch_flow or grid.controls else None
    return Inner(voltage, level, inner.low / tap, inner.high / tap, tap)


def _tap_changers(state: State, chosen: np.ndarray, given: Inner) -> Inner:
    """`V = tap U`. With `x = tap |U|^2`, that is `V conj(U) = x` and `|V|^2 = tap x`."""
    grid = state.grid
    elements = state.branches[chosen]
    tap = add_setting(state, elements, "tap")
    state.settings["tap"] = chosen, tap
    least, most = ends_of(state, grid.controls.tap, elements.rows)
    low = given.low[chosen] / most
    high = given.high[chosen] / least

    def behind(dispatch: Dispatch, _: np.ndarray) -> np.ndarray:
        ratio = grid.positions(dispatch).tap[elements.rows]
        return dispatch.voltage[grid.branches.from_bus[chosen]] / ratio

    voltage = given.voltage[chosen]
    if grid.branch_flow:
        level = state.auxiliary(
            elements, "tapped level", low**2, high**2, lambda *at: np.abs(behind(*at)) ** 2
        )
        product = state.define(elements, "tap product", tap * level, least * low**2, most * high**2)
        squared = level
    else:
        own = _voltages(state, elements, "tapped voltage", low, high, behind)
        across = voltage * own.conj()
        voltage = own
        squared = own * own.conj()
        level = state.define(elements, "tapped level", squared, low**2, high**2)
        product = state.define(elements, "tap product", across.real, least * low**2, most * high**2)
        state.equal(elements, "tap phase", across.imag)
        state.equal(elements, "tap ratio", tap * level - product)
        product_in_voltages = across.real
    square = tap * product - given.level[chosen]
    state.limit(elements, "tap square", square, 0, 0, columns=None, redundant=not grid.branch_flow)
    # (tap - least) (most - tap) |U|^2 >= 0: with it, a relaxation needs no tap at all.
    mean = product if grid.branch_flow else product_in_voltages
    hull = mean * (least + most) - given.level[chosen] - squared * (least * most)
    state.implied(elements, "tap range", hull)
    return _with(given, chosen, voltage, squared, low, high)


def _phase_shifters(state: State, chosen: np.ndarray, given: Inner) -> Inner:
    """`V = exp(j shift) U`: the moduli are equal, and `V conj(U)` lies beyond its arc's chord."""
    grid = state.grid
    elements = state.branches[chosen]
    ranges = [grid.controls.shift[row] for row in elements.rows.tolist()]
    least, most = ends_of(state, grid.controls.shift, elements.rows)
    before = given.voltage[chosen]
    low = given.low[chosen]
    high = given.high[chosen]

    def behind(dispatch: Dispatch, point: np.ndarray) -> np.ndarray:
        return before(point) * np.exp(
            -1j * np.radians(grid.positions(dispatch).shift[elements.rows])
        )

    voltage = _voltages(state, elements, "shifted voltage", low, high, behind)
    level = voltage * voltage.conj()
    across = before * voltage.conj()
    state.equal(elements, "shifted level", level - given.level[chosen])
    middle = (least + most) / 2
    chord = level * state.turn((most - least) / 2).real
    beyond = (across * state.turn(-middle)).real - chord
    is_stepped = np.array([each.steps is not None for each in ranges])
    # Near the ends of a narrow arc, the row changes by sin(half) for a radian.
    scale = 1 / np.clip((most - least) / 120, state.numbers(0.001), 1)
    state.limit(elements, "shift range", beyond, 0, scale=scale, columns=None)

    def read(point: np.ndarray, positions: Positions) -> None:
        centre = middle.astype(float)
        turned = across(point) * np.exp(-1j * np.radians(centre))
        positions.shift[elements.rows] = centre + np.angle(turned, deg=True)

    state.readers.append(read)
    if (stepped := np.flatnonzero(is_stepped)).size:
        own = elements[stepped]
        size = state.define(
            own, "shift level", level[stepped], low[stepped] ** 2, high[stepped] ** 2
        )
        shift, turn = _shift_steps(state, own)
        missed = across[stepped] - turn * size
        state.equal(own, "shift cosine", missed.real)
        state.equal(own, "shift sine", missed.imag)
        state.settings["shift"] = chosen[stepped], shift
    return _with(given, chosen, voltage, level, low, high)


def _shift_steps(state: State, elements: Elements) -> tuple[Stack, Stack]:
    """Shifts in steps, in degrees and as `exp(j shift)`. Binary k says that step k is reached."""
    grid = state.grid
    ranges = [grid.controls.shift[row] for row in elements.rows.tolist()]
    least, most = ends_of(state, grid.controls.shift, elements.rows)
    last = np.array([(each.steps or 0) - 1 for each in ranges])
    step = (most - least) / state.numbers(last)
    count = len(elements)
    shift = state.zeros(count) + least
    turn = state.zeros(count) + state.turn(least)
    earlier = state.zeros(count) + 1
    for k in range(1, last.max() + 1):

        def value(dispatch: Dispatch, _: np.ndarray, k: int = k) -> np.ndarray:
            steps = step_numbers(grid.positions(dispatch).shift[elements.rows], ranges)
            return np.clip(steps - (k - 1), 0, 1)[last >= k]

        own = np.flatnonzero(last >= k)
        reached = state.variables(elements[own], f"shift step {k}", 0, 1, value, "integer", None)
        state.limit(elements[own], "shift order", earlier[own] - reached, 0, columns=None, piece=k)
        earlier = reached.summed(own, count)
        shift += earlier * step
        angle = (least + step * k)[own]
        turn += (reached * (state.turn(angle) - state.turn(angle - step[own]))).summed(own, count)

    def read(point: np.ndarray, positions: Positions) -> None:
        positions.shift[elements.rows] = shift(point).real.round(12)

    state.readers.append(read)
    return shift, turn


def _voltages(
    state: State, elements: Elements, quantity: str, low: Any, high: Any, value: Any
) -> Stack:
    """Add complex variables whose moduli, by other rows, lie from `low` to `high`."""
    new = state.variables(elements, quantity, low, high, value, "complex")
    level = new * new.conj()
    lower = np.where(low > 0, low**2, -np.inf)
    state.limit(elements, quantity, level, lower, high**2, 0.5, columns=None, redundant=True)
    return new


def _with(
    given: Inner, chosen: np.ndarray, voltage: Stack, level: Stack, low: Any, high: Any
) -> Inner:
    """The record with new entries for some branches."""
    count = len(given.low)
    place = np.arange(count)
    place[chosen] = count + np.arange(len(chosen))
    join = given.voltage.concatenate
    return replace(
        given,
        voltage=join([given.voltage, voltage])[place],
        level=join([given.level, level])[place],
        low=np.append(given.low, low)[place],
        high=np.append(given.high, high)[place],
    )
