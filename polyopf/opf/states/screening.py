"""Which outages a dispatch survives: by power flows, and where those fail by a local solve."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile

import numpy as np

from polyopf.deadline import Deadline
from polyopf.model.tolerances import FEASIBILITY
from polyopf.opf.components.records import Elements
from polyopf.opf.components.state import State
from polyopf.opf.components.stated import Stated
from polyopf.opf.formulation.problem import local_chain
from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.opf.grid.operation import on_whole_grid, operated
from polyopf.opf.network.columns import Bus
from polyopf.opf.states.powerflow import PowerFlow
from polyopf.opf.states.records import Key
from polyopf.opf.states.stacking import Whole, carried_over, redispatch_limits, surviving
from polyopf.search.primal.ipopt import Ipopt
from polyopf.workers.team import Team

PASSING = FEASIBILITY / 2
"""A state that breaks no limit by more is feasible, with room for the rounding of later checks."""

# Outages that fail together are often cured together, so a round reports only the worst few.
# But a round costs in proportion to all that were reported before, so it may add as many again.
_FAILURES_PER_ROUND = 3
# The price of a per unit of redispatch beyond the limit. Ipopt's last barrier is tiny beside it.
_EXCESS_PRICE = 100.0
# Work that takes longer than this goes to workers. Spawning those takes about a second.
_PARALLEL_SECONDS = 2.0
# Measured seconds for each bus of a state: of a shared power flow, and of its own solves.
_QUICK_SECONDS = 1.5e-5
_THOROUGH_SECONDS = 1e-3
# So many outages share a power flow of the intact network, which takes as long as 10 of them.
_BATCH = 100
# On case1354pegase, a local solve that finds a dispatch mostly takes 15 to 50 iterations, and one
# that cannot may go on for hundreds. A state that is given up is solved with the others.
_MAX_ITERATIONS = 80


@dataclass(frozen=True, eq=False)
class After:
    """The dispatch that was found after an outage, and the most by which it breaks a `limit`.

    `is_hopeless` says that Ipopt found the state infeasible even with any redispatch.
    """

    dispatch: Dispatch
    violation: float
    limit: str = ""
    is_hopeless: bool = False


class Screen:
    """Checks dispatches against outages. It remembers which were hard, and tries those first."""

    def __init__(self, whole: Whole, team: Team) -> None:
        self._whole = whole
        self._team = team
        self._suspects: set[Key] = set()
        self._reported = 0

    def __call__(
        self, keys: Sequence[Key], intact: Mapping[Key, Dispatch], deadline: Deadline
    ) -> tuple[dict[Key, After], list[Key]]:
        """What was found for the states that were tried, and the worst of those that fail.

        All were tried unless some fail, or the deadline has passed.
        """
        intact = {key: intact[key] for key in self._whole.states.periods}
        quick = partial(_by_shared_flow, self._whole, intact)
        thorough = partial(_by_own_solves, self._whole, intact)
        wanted = max(_FAILURES_PER_ROUND, self._reported)
        suspects = self._suspects
        found: dict[Key, After] = {}
        for group in ([x for x in keys if x in suspects], [x for x in keys if x not in suspects]):
            found |= self._shared_out(quick, _batches(group), _QUICK_SECONDS, deadline)
            if any(key not in found for key in group):
                return found, []
            doubtful = _doubtful({key: found[key] for key in group})
            self._suspects = self._suspects.union(doubtful)
            failing: list[Key] = []
            tried = 0
            while tried < len(doubtful) and len(failing) < wanted:
                # Turns grow while few fail, so that many workers can share them.
                turn = doubtful[tried:][: max(wanted - len(failing), tried - 2 * len(failing))]
                tried += len(turn)
                batches = [[key] for key in turn]
                solved = self._shared_out(thorough, batches, _THOROUGH_SECONDS, deadline)
                if len(solved) < len(turn):
                    return {key: found[key] for key in found.keys() - doubtful}, []
                found |= solved
                if hopeless := [key for key in turn if found[key].is_hopeless]:
                    return found, hopeless[:1]
                failing += [key for key in turn if found[key].violation > PASSING]
            if failing:
                self._reported += len(failing[:wanted])
                return found, failing[:wanted]
        return found, []

    def _shared_out(
        self,
        method: Callable[[list[Key], Deadline], dict[Key, After]],
        batches: list[list[Key]],
        seconds_per_bus: float,
        deadline: Deadline,
    ) -> dict[Key, After]:
        """What a method finds in time. Short work, and a dead worker's, is done here."""
        seconds = seconds_per_bus * len(self._whole.first.buses) * sum(map(len, batches))
        found = self._team.map(method, batches, deadline) if seconds > _PARALLEL_SECONDS else {}
        left = [batch for k, batch in enumerate(batches) if k not in found]
        results = [*found.values(), *Team(1).map(method, left, deadline).values()]
        return {key: after for each in results for key, after in each.items()}


def _doubtful(found: Mapping[Key, After]) -> list[Key]:
    """The states that break a limit: the worst for each limit, then the second worst, and so on.

    Outages that break the same limit are often cured together.
    """
    keys = [key for key, each in found.items() if not each.violation <= PASSING]
    keys.sort(key=lambda key: -found[key].violation)
    counts = Counter[tuple[int, str]]()
    rank = {}
    for key in keys:
        rank[key] = counts[key.period, found[key].limit]
        counts[key.period, found[key].limit] += 1
    return sorted(keys, key=rank.__getitem__)


def _batches(keys: Sequence[Key]) -> list[list[Key]]:
    """The states in lists whose members have the same period and the same limits."""
    alike = defaultdict(list)
    for key in keys:
        assert key.outage is not None
        alike[key.period, key.outage.redispatch_mw, key.outage.emergency].append(key)
    return [each[k : k + _BATCH] for each in alike.values() for k in range(0, len(each), _BATCH)]


def _by_shared_flow(
    whole: Whole, intact: Mapping[Key, Dispatch], batch: list[Key], deadline: Deadline
) -> dict[Key, After]:
    """Power flows that start from one of the intact network, and share its factorization."""
    period, outage = batch[0]
    assert outage is not None
    grid, before = operated(whole.grid(Key(period)), intact[Key(period)])
    limits = redispatch_limits(grid, whole.states, outage) / grid.base_mva
    lines = replace(
        grid.branches,
        rating=grid.branches.rating * outage.emergency,
        max_current=grid.branches.max_current * outage.emergency,
    )
    with np.errstate(all="ignore"):
        flow = PowerFlow(_narrowed(replace(grid, branches=lines), before, limits), before)

    def method(after: Grid, start: Dispatch, redispatch: np.ndarray) -> After:
        with np.errstate(all="ignore"):
            end = flow.without(~np.isin(lines.row, after.branches.row), ~surviving(grid, after))
        return _judged(after, start, redispatch, carried_over(end, grid, after))

    in_time = takewhile(lambda _: not deadline.expired, batch)
    return {key: _after(whole, intact, key, method) for key in in_time}


def _by_own_solves(
    whole: Whole, intact: Mapping[Key, Dispatch], batch: list[Key], deadline: Deadline
) -> dict[Key, After]:
    """Each state's own power flow or, where that fails, its local solve."""

    def method(after: Grid, start: Dispatch, redispatch: np.ndarray) -> After:
        found = by_power_flow(after, start, redispatch)
        if found.violation <= PASSING:
            return found
        return by_local_solve(after, start, redispatch, deadline)

    found = {key: _after(whole, intact, key, method) for key in batch}
    return {} if deadline.expired else found


def _after(
    whole: Whole,
    intact: Mapping[Key, Dispatch],
    key: Key,
    method: Callable[[Grid, Dispatch, np.ndarray], After],
) -> After:
    """What a method finds after an outage, with any controls where they were before it."""
    assert key.outage is not None
    grid = whole.grid(key)
    before = Key(key.period)
    fixed, start = operated(grid, carried_over(intact[before], whole.grid(before), grid))
    limits = redispatch_limits(fixed, whole.states, key.outage)
    found = method(fixed, start, limits / grid.base_mva)
    return replace(found, dispatch=on_whole_grid(grid, fixed, found.dispatch))


def by_power_flow(grid: Grid, before: Dispatch, redispatch: np.ndarray) -> After:
    """Look for a dispatch whose units are each within `redispatch` per unit of `before`."""
    with np.errstate(all="ignore"):
        end = PowerFlow(_narrowed(grid, before, redispatch), before).dispatch
    return _judged(grid, before, redispatch, end)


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
    solver = Ipopt(chain.problem, polar=True, iterations=_MAX_ITERATIONS)
    with np.errstate(all="ignore"):
        end = solver(chain.point(stated.state.point(before)), False, deadline)
        found = stated.dispatch(chain.original_point(end.point))
        dispatch = replace(before, voltage=found.voltage, output=found.output)
        if not check.violation(grid, dispatch)[0] <= PASSING:
            return After(before, np.inf, is_hopeless=end.iterations < _MAX_ITERATIONS)
    return _judged(grid, before, redispatch, dispatch)


def _judged(grid: Grid, before: Dispatch, redispatch: np.ndarray, found: Dispatch) -> After:
    return After(found, *check.violation(_narrowed(grid, before, redispatch), found))


def _narrowed(grid: Grid, before: Dispatch, redispatch: np.ndarray) -> Grid:
    """The grid whose limits of P also hold units within the redispatch."""
    units = grid.units
    pmin = np.clip(before.output.real - redispatch, units.pmin, units.pmax)
    pmax = np.clip(before.output.real + redispatch, units.pmin, units.pmax)
    return replace(grid, units=replace(units, pmin=pmin, pmax=pmax))
