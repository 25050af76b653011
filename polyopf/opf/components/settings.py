"""Settings that move within a range: the variables that taps and shunts share."""

from collections.abc import Mapping

import numpy as np

from polyopf.opf.components.records import Elements, Stack
from polyopf.opf.components.state import State
from polyopf.opf.grid import Dispatch
from polyopf.opf.grid.controls import Positions, Range

# A position that is this near to a step is at that step but for rounding.
_STEP_ROUNDING = 1e-9


def ends_of(state: State, ranges: Mapping[int, Range], rows: np.ndarray) -> np.ndarray:
    """The `numbers` of the lower and the upper ends of some rows' ranges: shape (2, rows)."""
    ends = [(ranges[row].low, ranges[row].high) for row in rows.tolist()]
    return state.numbers(np.reshape(ends, (-1, 2)).T)


def step_numbers(values: np.ndarray, ranges: list[Range]) -> np.ndarray:
    """How many steps each value lies above the lower end of its range."""
    steps = np.array(
        [(x - each.low) / (each.step or 1) for x, each in zip(values, ranges, strict=True)]
    )
    return np.where(np.abs(steps - np.round(steps)) < _STEP_ROUNDING, np.round(steps), steps)


def add_setting(state: State, elements: Elements, name: str) -> Stack:
    """Add the setting `name` of some elements, and return it in the units of its table.

    One in steps is its lower end plus a whole number of those.
    """
    grid = state.grid
    ranges = getattr(grid.controls, name)
    low, high = ends_of(state, ranges, elements.rows)
    counts = np.array([ranges[row].steps or 0 for row in elements.rows.tolist()])
    smooth = np.flatnonzero(counts == 0)
    stepped = np.flatnonzero(counts)

    def values(dispatch: Dispatch, _: np.ndarray) -> np.ndarray:
        return getattr(grid.positions(dispatch), name)[elements.rows[smooth]]

    def steps(dispatch: Dispatch, _: np.ndarray) -> np.ndarray:
        rows = elements.rows[stepped]
        return step_numbers(
            getattr(grid.positions(dispatch), name)[rows], [ranges[x] for x in rows]
        )

    free = state.variables(elements[smooth], name, low[smooth], high[smooth], values, columns=None)
    last = counts[stepped] - 1
    whole = state.variables(elements[stepped], f"{name} step", 0, last, steps, "integer", None)
    at_steps = whole * ((high - low)[stepped] / state.numbers(last)) + low[stepped]
    setting = free.summed(smooth, len(elements)) + at_steps.summed(stepped, len(elements))

    def read(point: np.ndarray, positions: Positions) -> None:
        getattr(positions, name)[elements.rows] = setting(point).real.round(12)

    state.readers.append(read)
    return setting
