"""Units that start and stop between periods: what that costs, and their least up and down times.

The rows are those of Rajan and Takriti (2005). `verify` trusts this file.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from polyopf.opf.components.records import Elements, Stack
from polyopf.opf.components.state import State
from polyopf.opf.grid import Dispatch
from polyopf.opf.grid.controls import Positions
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.network.columns import Cost
from polyopf.opf.states import stacking
from polyopf.opf.states.records import Key


def of_units(
    state: State, quantity: str, rows: np.ndarray, kind: UnitKind = UnitKind.GENERATOR
) -> Stack:
    """The `output` or `running` of some rows of a table; 0 for a unit that the grid is without."""
    units = np.flatnonzero(state.grid.units.kind == kind)
    is_there = np.isin(rows, state.grid.units.row[units])
    found = units[np.searchsorted(state.grid.units.row[units], rows[is_there])]
    return getattr(state, quantity)[found].summed(np.flatnonzero(is_there), len(rows))


def transition_prices(whole: stacking.Whole, row: int) -> np.ndarray:
    """What a start costs, and a stop, in each period after the first: shape (2, periods - 1)."""
    later = whole.states.networks[1:]
    prices = np.zeros((2, len(later)))
    for k, network in enumerate(later):
        if network.gencost is not None:
            prices[:, k] = np.nan_to_num(network.gencost[row, [Cost.STARTUP, Cost.SHUTDOWN]])
    if (given := whole.states.commitments[row].startup_cost) is not None:
        prices[0] = given
    return prices


def transition_cost(whole: stacking.Whole, parts: Mapping[Key, Dispatch]) -> float:
    """What the starts and stops between the periods' dispatches cost, over a period's hours."""
    cost = 0.0
    for row in whole.states.commitments:
        on = [whole.grid(key).positions(parts[key]).running[row] for key in whole.states.periods]
        change = np.diff(np.round(on))
        cost += (transition_prices(whole, row) * np.maximum([change, -change], 0)).sum()
    return cost / whole.states.hours


def starts_and_stops(stack: stacking.Stack, state: State) -> None:
    """The component. The first period is free of what came before it."""
    whole = stack.whole
    periods = np.arange(1, len(whole.states.networks))
    if whole.states.commitments:
        state.repairs.append(partial(_keep_running, stack))
    for row, rule in sorted(whole.states.commitments.items()):
        prices = transition_prices(whole, row) * (whole.first.objective == "cost")
        if not len(periods) or not (
            prices.any() or max(rule.min_up_periods, rule.min_down_periods) > 1
        ):
            continue
        rows = row + whole.count("gen") * periods
        now = of_units(state, "running", rows)
        before = of_units(state, "running", rows - whole.count("gen"))
        if state.grid.controls.committed:
            elements = Elements.of("gen", rows, [f"gen {row + 1} in period {t}" for t in periods])
            starts = _starts(state, elements, now - before)
            stops = starts - now + before
            state.limit(elements, "stops", stops, lower=0, columns=None)
            recent = _recent(starts, len(rows), rule.min_up_periods)
            state.limit(elements, "up time", recent - now, upper=0, columns=None)
            recent = _recent(stops, len(rows), rule.min_down_periods)
            state.limit(elements, "down time", recent + now, upper=1, columns=None)
        else:  # the grid is as it is operated, and these are numbers
            starts = now * (1 - before)
            stops = before * (1 - now)
        start_prices, stop_prices = state.numbers(prices) / state.numbers([whole.states.hours])[0]
        cost = (starts * start_prices + stops * stop_prices).summed()
        state.transition_cost += cost
        state.cost += cost


def _keep_running(stack: stacking.Stack, positions: Positions) -> None:
    """Run each unit for longer until it meets its least times, and as before after an outage."""
    whole = stack.whole
    running = positions.running.reshape(len(stack.keys), -1)
    count = len(whole.states.networks)
    for row, rule in whole.states.commitments.items():
        on = running[:count, row]
        for t in range(1, count):
            if on[t] > on[t - 1]:
                on[t : t + rule.min_up_periods] = 1
        runs = [list(run) for _, run in groupby(range(count), on.__getitem__)]
        for run in runs[1:-1]:
            if len(run) < rule.min_down_periods:
                on[run] = 1
    for place, (key, grid) in enumerate(zip(stack.keys, stack.grids, strict=True)):
        rows = list(grid.controls.committed)
        running[place, rows] = running[key.period, rows]


def _starts(state: State, elements: Elements, change: Stack) -> Stack:
    """Add variables that the other rows make 1 where a unit starts, and 0 elsewhere."""

    def value(_: Any, point: np.ndarray) -> np.ndarray:
        return np.maximum(change(point).real, 0)

    return state.variables(elements, "starts", 0, 1, value, columns=None)


def _recent(events: Stack, count: int, span: int) -> Stack:
    """For each period, the sum of the events in the `span` of periods that ends with it."""
    age = np.subtract.outer(np.arange(count), np.arange(count))
    period, earlier = np.nonzero((age >= 0) & (age < min(max(span, 1), count)))
    return events[earlier].summed(period, count)
