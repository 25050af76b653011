"""Which outages a dispatch survives: by a power flow, and where that fails by a local solve."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile

import numpy as np

from polyopf import workers
from polyopf.deadline import Deadline
from polyopf.model.tolerances import FEASIBILITY
from polyopf.opf.components.records import Elements
from polyopf.opf.components.state import State
from polyopf.opf.components.stated import Stated
from polyopf.opf.formulation.problem import local_chain
from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.opf.grid.operation import on_whole_grid, operated
from polyopf.opf.network.columns import Bus
from polyopf.opf.states.powerflow import power_flow
from polyopf.opf.states.records import Key
from polyopf.opf.states.stacking import Whole, carried_over, redispatch_limits
from polyopf.search.primal.ipopt import Ipopt

PASSING = FEASIBILITY / 2
"""A state that breaks no limit by more is feasible, with room for the rounding of later checks."""

# Outages that fail together are often cured together, so a round reports only the worst few.
_FAILURES_PER_ROUND = 3
# The price of a per unit of redispatch beyond the limit. Ipopt's last barrier is tiny beside it.
_EXCESS_PRICE = 100.0
# Power flows that take longer than this go to workers. Spawning those takes about a second.
_PARALLEL_SECONDS = 4.0


@dataclass(frozen=True, eq=False)
class After:
    """The dispatch that was found after an outage, and the most by which it breaks a limit.

    `is_hopeless` says that none was found even with any redispatch.
    """

    dispatch: Dispatch
    violation: float
    is_hopeless: bool = False


class Screen:
    """Checks dispatches against outages. It remembers which were hard, and tries those first."""

    def __init__(self, whole: Whole, cores: int) -> None:
        self._whole = whole
        self._cores = cores
        self._suspects: list[Key] = []

    def __call__(
        self, keys: Sequence[Key], intact: Mapping[Key, Dispatch], deadline: Deadline
    ) -> tuple[dict[Key, After], list[Key]]:
        """What was found for the states that were tried, and the worst of those that fail.

        All were tried unless some fail, or the deadline has passed.
        """
        suspects = set(self._suspects)
        found: dict[Key, After] = {}
        for group in ([x for x in keys if x in suspects], [x for x in keys if x not in suspects]):
            found |= self._power_flows(group, intact, deadline)
            if any(key not in found for key in group):
                return found, []
            doubtful = [key for key in group if not found[key].violation <= PASSING]
            doubtful.sort(key=lambda key: -found[key].violation)
            self._suspects += doubtful
            failing = []
            for key in doubtful:
                found[key] = self._after(key, intact, partial(by_local_solve, deadline=deadline))
                if deadline.expired:
                    del found[key]
                    return found, []
                if found[key].is_hopeless:
                    return found, [key]
                failing += [key] * (found[key].violation > PASSING)
                if len(failing) == _FAILURES_PER_ROUND:
                    break
            if failing:
                return found, failing
        return found, []

    def _power_flows(
        self, keys: Sequence[Key], intact: Mapping[Key, Dispatch], deadline: Deadline
    ) -> dict[Key, After]:
        """Those that end by the deadline. If the first says that they take long, on all cores."""

        def solved(chosen: Sequence[Key]) -> dict[Key, After]:
            in_time = takewhile(lambda _: not deadline.expired, chosen)
            return {key: self._after(key, intact, by_power_flow) for key in in_time}

        def work(share: Sequence[Key], _: object) -> dict[Key, After]:
            return solved(share)

        began = time.monotonic()
        found = solved(keys[:1])
        is_long = (time.monotonic() - began) * len(keys) > _PARALLEL_SECONDS
        if is_long and self._cores > 1 and workers.ENABLED:
            team = []
            try:
                for k in range(min(self._cores, len(keys) - 1)):
                    share = keys[1 + k :: self._cores]
                    team.append(workers.Worker(partial(work, share), lambda _: None, deadline))
                while not all(worker.done for worker in team):
                    workers.attend(team)
            finally:
                for worker in team:
                    worker.end()
                    found |= worker.result or {}
        return found | solved([key for key in keys if key not in found])

    def _after(
        self, key: Key, intact: Mapping[Key, Dispatch], method: Callable[..., After]
    ) -> After:
        """What a method finds after an outage, with any controls where they were before it."""
        assert key.outage is not None
        grid = self._whole.grid(key)
        before = Key(key.period)
        fixed, start = operated(grid, carried_over(intact[before], self._whole.grid(before), grid))
        limits = redispatch_limits(fixed, self._whole.states, key.outage)
        found = method(fixed, start, limits / grid.base_mva)
        return replace(found, dispatch=on_whole_grid(grid, fixed, found.dispatch))


def by_power_flow(grid: Grid, before: Dispatch, redispatch: np.ndarray) -> After:
    """Look for a dispatch whose units are each within `redispatch` per unit of `before`."""
    with np.errstate(all="ignore"):
        return After(*power_flow(_narrowed(grid, before, redispatch), before))


def by_local_solve(
    grid: Grid, before: Dispatch, redispatch: np.ndarray, deadline: Deadline
) -> After:
    """The same by Ipopt, which minimizes the redispatch beyond the limit."""
    held = np.flatnonzero(redispatch < np.inf)

    def least_excess(state: State) -> None:
        state.cost_weight = 0
        if not len(held):
            return
        units = Elements.of("redispatch", held, grid.units[held].labels())
        excess = state.variables(units, "excess", 0, columns=None)
        change = state.output[held].real - before.output[held].real
        state.limit(units, "rise", change - excess, upper=redispatch[held], columns=None)
        state.limit(units, "fall", change + excess, lower=-redispatch[held], columns=None)
        state.objective += excess.summed() * _EXCESS_PRICE

    bus = grid.network.bus.copy()
    injected = before.injected * grid.base_mva
    bus[grid.buses.row, Bus.PD] -= np.real(injected)
    bus[grid.buses.row, Bus.QD] -= np.imag(injected)
    loaded = Grid.of(replace(grid.network, bus=bus), "loss", grid.has_dclines)
    stated = Stated.of(loaded, [least_excess])
    chain = local_chain(stated)
    solver = Ipopt(chain.problem, polar=True)
    with np.errstate(all="ignore"):
        end = solver(chain.point(stated.state.point(before)), False, deadline)
        found = stated.dispatch(chain.original_point(end.point))
        dispatch = replace(before, voltage=found.voltage, output=found.output)
        if not check.violation(grid, dispatch)[0] <= PASSING:
            return After(before, np.inf, is_hopeless=True)
    return After(dispatch, check.violation(_narrowed(grid, before, redispatch), dispatch)[0])


def _narrowed(grid: Grid, before: Dispatch, redispatch: np.ndarray) -> Grid:
    """The grid whose limits of P also hold units within the redispatch."""
    units = grid.units
    pmin = np.clip(before.output.real - redispatch, units.pmin, units.pmax)
    pmax = np.clip(before.output.real + redispatch, units.pmin, units.pmax)
    return replace(grid, units=replace(units, pmin=pmin, pmax=pmax))
