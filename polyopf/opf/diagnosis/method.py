"""Find few limits that must give, and check that they are enough.

The elastic problem is solved with all limits, and then again with only those that gave, the small
amounts made dearer so that they drop out: reweighted l1 minimization. The solves are local, so the
answer is enough but not proven least.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polyopf.deadline import Deadline
from polyopf.errors import InputError
from polyopf.model.tolerances import FEASIBILITY
from polyopf.opf.components.standard import build
from polyopf.opf.components.state import Component, State
from polyopf.opf.diagnosis.changes import Change, changes_of, entries, relaxed
from polyopf.opf.diagnosis.elastic import Elastic
from polyopf.opf.diagnosis.limits import LOADS, Amounts, Slacks, excesses, own_excesses
from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.opf.grid.merging import merge
from polyopf.opf.network.validation import listed

# A shorter list is preferred while its weighted sum is within this factor of the least.
_WORTH_OF_FEWER = 1.25
# A limit that is broken by less is met, with room for the rounding of the final check.
_NEGLIGIBLE = FEASIBILITY / 2

End = tuple[Dispatch, np.ndarray]
"""A dispatch, and the complex load that it does not serve at each bus."""


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """`dispatch` is feasible once the `changes` are made. Without any, the case is feasible.

    `entries` are the same changes for a result: see the manual. `cut_off` are the numbers of the
    buses with load in islands without generation.
    """

    changes: list[Change]
    entries: list[dict[str, Any]]
    dispatch: Dispatch
    cut_off: list[int]

    def __str__(self) -> str:
        first, others = self.entries[0], len(self.entries) - 1
        more = f", with {others} more limit{'s' * (others > 1)}" * bool(others)
        amount = f"{first['relax_by']:.10g} {first['unit']}".rstrip()
        text = f"{first['constraint']} gives by {amount}{more}"
        return text + f" (no generator reaches bus {listed(self.cut_off)})" * bool(self.cut_off)


def diagnose(grid: Grid, deadline: Deadline, added: Sequence[Component] = ()) -> Diagnosis | None:
    """None if no local solve gave limits that pass the check, in the time that there was."""
    case = _Case(grid, added, deadline)
    slacks = Slacks.of(grid.network, case.own_limits)
    for start, flows in case.attempts():
        end = case.solved(slacks, start, False, flows)
        if deadline.expired:
            return None
        if best := case.checked(slacks, end, flows):
            break
    if best is None or len(best.changes) < 2:
        return best
    amounts = case.amounts(end)
    end = case.solved(_reweighted(slacks, amounts), end, True, flows)
    other = None if deadline.expired else case.checked(slacks, end, flows)
    if other is None or len(other.changes) >= len(best.changes):
        return best
    is_worth_it = _total(slacks, case.amounts(end)) <= _WORTH_OF_FEWER * _total(slacks, amounts)
    return other if is_worth_it else best


def _total(slacks: Slacks, amounts: Amounts) -> float:
    return sum(float(slacks.weight[key] @ amount) for key, amount in amounts.items())


def _reweighted(slacks: Slacks, amounts: Amounts) -> Slacks:
    """The slopes of the sum of log(mean + weight * amount), which is nearer to a count."""
    mean = _total(slacks, amounts) / sum(map(np.count_nonzero, amounts.values()))
    weights = {key: w * mean / (mean + w * amounts[key]) for key, w in slacks.weight.items()}
    return replace(slacks.only(amounts), weight=weights)


class _Case:
    """A network with its added components: its elastic solves, and the check of their ends."""

    def __init__(self, grid: Grid, added: Sequence[Component], deadline: Deadline) -> None:
        self._network = grid.network
        self._added = added
        self._deadline = deadline
        # Costs play no part, unless an added row is about them.
        self.grid = grid if added else Grid.of(grid.network, "loss", grid.has_dclines)
        self._state = build(State(self.grid, elastic=True), added) if added else None
        self.own_limits = self._state.own_limits if self._state else []

    def attempts(self) -> Iterator[tuple[End, bool]]:
        """Starts, and whether flows get variables."""
        given, nothing = self.grid.start, np.zeros(len(self.grid.buses), complex)
        flat = replace(given, voltage=np.ones_like(given.voltage))
        yield (given, nothing), False
        yield (flat, nothing), True
        # Far beyond voltage collapse, only a network without load is near a solution.
        yield (replace(flat, output=0 * flat.output), self.grid.buses.load), True

    def solved(self, slacks: Slacks, start: End, near: bool, flows: bool) -> End:
        """No solver takes a zero impedance. Joined buses shed equal shares of their loads."""
        if not (self.grid.branches.impedance == 0).any():
            return Elastic(self.grid, self._added, slacks, start, flows).solve(near, self._deadline)
        merged = merge(self.grid, 0.0)
        dispatch, shed = start
        joined, load = merged.grid.buses, self.grid.buses.load
        room = dict(slacks.room)
        for key, part in zip(LOADS, (np.real, np.imag), strict=True):
            may = joined.total(merged.group, room[key][self.grid.buses.row]) > 0
            room[key] = np.zeros_like(room[key])
            room[key][joined.row] = np.abs(part(joined.load)) * may
        start = merged.reduce(dispatch), joined.total(merged.group, shed)
        elastic = Elastic(merged.grid, (), replace(slacks, room=room), start, flows)
        dispatch, shed = elastic.solve(near, self._deadline)
        p, q = (
            part(load)
            * (part(shed) / np.where(part(joined.load), part(joined.load), 1))[merged.group]
            for part in (np.real, np.imag)
        )
        return replace(merged.expand(dispatch), injected=0), p + 1j * q

    def amounts(self, end: End) -> Amounts:
        with np.errstate(all="ignore"):
            found = excesses(self.grid, *end)
            found |= own_excesses(self._state, end[0]) if self._state else {}
        return {key: np.where(x > _NEGLIGIBLE, x, 0) for key, x in found.items()}

    def checked(self, slacks: Slacks, end: End, flows: bool) -> Diagnosis | None:
        """Shedding a little more load than needed can break a limit; then it gets no margin."""
        return self._checked(slacks, end, flows, False) or self._checked(slacks, end, flows, True)

    def _checked(self, slacks: Slacks, end: End, flows: bool, exact: bool) -> Diagnosis | None:
        """The network's own equations judge a dispatch against the changed tables."""
        dispatch, shed = end
        if not (np.isfinite(dispatch.voltage).all() and np.isfinite(dispatch.output).all()):
            return None
        amounts = self.amounts(end)
        changes = changes_of(self._network, self.own_limits, slacks, amounts, exact)
        try:
            network = relaxed(self._network, changes)
            grid = Grid.of(network, self.grid.objective, self.grid.has_dclines)
            case = _Case(grid, self._added, self._deadline)
            if not (exact or case.allows(dispatch)) and any(amounts[key].any() for key in LOADS):
                # The loads were rounded, and so the dispatch must move a little.
                room = {key: 0 * amount for key, amount in amounts.items()}
                for change in changes:
                    if change.name is not None:  # no table holds the change
                        room[change.key][change.row] = amounts[change.key][change.row]
                dispatch, _ = case.solved(
                    replace(slacks, room=room), (dispatch, 0 * shed), True, flows
                )
        except InputError:  # the end of a failed solve can ask for limits that make no network
            return None
        if not case.allows(dispatch):
            return None
        buses, island = self.grid.buses, self.grid.island
        cut_off = ~np.isin(island, island[self.grid.units.bus]) & (buses.load != 0)
        return Diagnosis(
            changes, entries(self._network, changes), dispatch, buses.id[cut_off].tolist()
        )

    def allows(self, dispatch: Dispatch) -> bool:
        """Whether a dispatch meets the case's limits, and the physics of the added components."""
        worst = check.violation(self.grid, dispatch)[0]
        if self._state is not None:
            point = self._state.point(dispatch)
            physics = [x for x in self._state.row_blocks if not (x.limits or x.redundant)]
            missed = [rows.excess(point, side) for rows in physics for side in rows.sides]
            worst = np.concatenate([*missed, [worst]]).max()
        return bool(worst <= FEASIBILITY)
