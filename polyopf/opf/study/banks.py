"""Settings whose steps are not equal, such as the sum of several shunts at one bus.

`verify` trusts this file.
"""

from collections.abc import Sequence

import numpy as np

from polyopf.opf.components.records import Elements, Stack
from polyopf.opf.components.state import State
from polyopf.opf.grid import Dispatch
from polyopf.opf.network.devices import MOST_POSITIONS, Device

# Sums that agree to this many decimals of an MVAr are one position.
_DECIMALS = 9


def bank_steps(shunts: Sequence[Device]) -> dict[float, tuple[float, ...]]:
    """Each change of MVAr that some shunts can make together, with positions that make it.

    Of several ways to one change, that with the least movement is taken. The answer is empty if
    there are too many changes, as there are with a continuous shunt.
    """
    found: dict[float, tuple[float, tuple[float, ...]]] = {0.0: (0.0, ())}
    for shunt in shunts:
        ways = sorted(
            (moved + abs(position - shunt.given), (*earlier, position), total + change)
            for total, (moved, earlier) in found.items()
            for position, change in shunt.every_step()
        )
        found = {round(total, _DECIMALS): (moved, way) for moved, way, total in reversed(ways)}
        if shunt.steps is None or len(found) > MOST_POSITIONS:
            return {}
    return {total: way for total, (_, way) in sorted(found.items())}


def unequal_steps(state: State) -> None:
    """Hold each setting to its range's `levels`, if it has any."""
    for name, table in (("tap", state.branches), ("bs", state.buses)):
        if name in state.settings:
            chosen, settings = state.settings[name]
            for place, row in enumerate(table.rows[chosen].tolist()):
                if getattr(state.grid.controls, name)[row].levels:
                    _hold_to_levels(state, table[chosen[[place]]], name, settings[[place]])


def _hold_to_levels(state: State, element: Elements, name: str, setting: Stack) -> None:
    """Binary k says that level k is reached. The `setting` of one element is per unit."""
    grid = state.grid
    levels = np.array(getattr(grid.controls, name)[element.rows[0]].levels)
    exact = state.per_unit(levels) if name == "bs" else state.numbers(levels)
    rest = setting - exact[:1]
    earlier = state.zeros(1) + 1
    for k in range(1, len(levels)):

        def value(dispatch: Dispatch, _: np.ndarray, k: int = k) -> np.ndarray:
            now = getattr(grid.positions(dispatch), name)[element.rows]
            return np.interp(now, levels[k - 1 : k + 1], [0, 1]).round(_DECIMALS)

        reached = state.variables(element, f"{name} level {k}", 0, 1, value, "integer", None)
        state.limit(element, f"{name} order", earlier - reached, 0, columns=None, piece=k)
        rest -= reached * (exact[[k]] - exact[[k - 1]])
        earlier = reached
    state.equal(element, f"{name} levels", rest)
