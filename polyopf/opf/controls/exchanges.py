"""Radial configurations of low loss, by a tabu search over branch exchanges.

Each bus is taken to draw a constant current, so an exchange's effect on the loss has a closed form
(Civanlar, Grainger, Yin and Lee, 1988). The results are only candidates for a local solve.
"""

from collections.abc import Iterator

import numpy as np

from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.operation import Forest

# On the feeders of 118 and 136 buses, the best configuration comes within 25 turns for each ring.
_TURNS_PER_RING = 60
_MOST_TURNS = 3000
# A branch that was moved stays for a random number of turns, up to this share of the rings and 3.
_TENURE_SHARE = 0.5


def low_loss_configurations(grid: Grid, dispatch: Dispatch, count: int) -> list[frozenset[int]]:
    """The open branches of the `count` best configurations that were met, the best first."""
    closed = grid.positions(dispatch).closed[grid.branches.row]
    drawn = grid.buses.load - grid.buses.total(grid.units.bus, dispatch.output) - dispatch.injected
    feeder = _Feeder(grid, closed, drawn.conj() / np.maximum(np.abs(dispatch.voltage), 0.5))
    may_open = np.isin(grid.branches.row, list(grid.controls.switched)).tolist()
    rings = len(feeder.open)
    random = np.random.default_rng(0)
    free_from = [0] * len(closed)
    loss = least = 0.0
    met: dict[frozenset[int], float] = {}
    for turn in range(min(_TURNS_PER_RING * rings, _MOST_TURNS)):
        allowed = (
            (change, closing, bus)
            for change, closing, bus in feeder.exchanges()
            if may_open[opening := feeder.branch[bus]]
            and (
                max(free_from[closing], free_from[opening]) <= turn or loss + change < least - 1e-12
            )
        )
        if (best := min(allowed, default=None)) is None:
            continue
        change, closing, bus = best
        for branch in (closing, feeder.branch[bus]):
            free_from[branch] = turn + int(random.integers(2, 4 + int(_TENURE_SHARE * rings)))
        feeder.exchange(closing, bus)
        loss += change
        least = min(least, loss)
        met[frozenset(feeder.open)] = loss
    return sorted(met, key=met.__getitem__)[:count]


class _Feeder:
    """A forest with the current that flows into each bus from its `parent`, through `branch`."""

    def __init__(self, grid: Grid, closed: np.ndarray, drawn: np.ndarray) -> None:
        forest = Forest.heaviest(grid, closed)
        self._ends = grid.branches.ends.tolist()
        self._resistance = grid.branches.impedance.real.tolist()
        self.parent = forest.parent.tolist()
        self.branch = forest.branch.tolist()
        self.open = set(range(len(closed))) - set(self.branch)
        self._current = drawn.tolist()
        for bus in forest.order[::-1].tolist():
            if self.parent[bus] >= 0:
                self._current[self.parent[bus]] += self._current[bus]

    def _ring(self, closing: int) -> tuple[list[int], list[int]]:
        """The buses from each end of an open branch, up to where the two paths meet or end."""
        paths: list[list[int]] = [[], []]
        for path, bus in zip(paths, self._ends[closing], strict=True):
            while self.parent[bus] >= 0:
                path.append(bus)
                bus = self.parent[bus]
        first, second = paths
        while first and second and first[-1] == second[-1]:
            first.pop()
            second.pop()
        return first, second

    def exchanges(self) -> Iterator[tuple[float, int, int]]:
        """Each change of the loss, with the branch that closes and the bus whose feed opens."""
        current = self._current
        for closing in self.open:
            sides = self._ring(closing)
            resistances = [[self._resistance[self.branch[bus]] for bus in side] for side in sides]
            total = self._resistance[closing] + sum(map(sum, resistances))
            first, second = (
                sum(r * current[bus] for r, bus in zip(own, side, strict=True))
                for own, side in zip(resistances, sides, strict=True)
            )
            for side, drop in zip(sides, (first - second, second - first), strict=True):
                for bus in side:
                    moved = current[bus]
                    yield (moved.conjugate() * (total * moved - 2 * drop)).real, closing, bus

    def exchange(self, closing: int, bus: int) -> None:
        """Close an open branch, and open the one that feeds a bus of its ring."""
        sides = self._ring(closing)
        end = int(bus in sides[1])
        moved = self._current[bus]
        for other in sides[1 - end]:
            self._current[other] += moved
        for own in sides[end]:
            self._current[own] -= moved
        self.open ^= {closing, self.branch[bus]}
        # The buses from the closed branch up to that bus are now fed from the other side.
        feed = self._ends[closing][1 - end], closing, moved
        for own in sides[end][: sides[end].index(bus) + 1]:
            onward = own, self.branch[own], -self._current[own]
            self.parent[own], self.branch[own], self._current[own] = feed
            feed = onward
