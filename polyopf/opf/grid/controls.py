"""What an operator may move in a network, and where it stands."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

import numpy as np

from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus, Gen

SETTINGS = "tap", "shift", "bs"
"""What moves within a `Range`: a branch's ratio and degrees, and a bus's shunt in MVAr."""

# A position is written with this many decimals, which drops the noise of `low + k * step`.
_DECIMALS = 12
# Steps that differ by less than this share of their range differ only by rounding.
_SAME_STEP = 1e-9


@dataclass(frozen=True)
class Range:
    """Any value from `low` to `high`, or so many equal `steps` that include both.

    If its steps are not equal, it has their `levels` instead, in rising order.
    """

    low: float
    high: float
    steps: int | None = None
    levels: tuple[float, ...] = ()

    @staticmethod
    def of(values: np.ndarray, steps: int | None) -> Range:
        """The range of so many `steps` between two values, or that of each of more values."""
        values = np.sort(values).round(_DECIMALS)
        low, high = values[[0, -1]].tolist()
        if np.abs(values - np.linspace(low, high, len(values))).max() <= _SAME_STEP * (high - low):
            return Range(low, high, steps)
        return Range(low, high, None, tuple(values.tolist()))

    @property
    def is_discrete(self) -> bool:
        """Whether it is a list of values."""
        return bool(self.steps or self.levels)

    @property
    def step(self) -> float:
        """The mean distance between two positions; 0 if any value is allowed."""
        count = self.steps or len(self.levels)
        return (self.high - self.low) / (count - 1) if count else 0.0

    def nearest(self, value: float) -> float:
        """The allowed value that is nearest to one."""
        value = min(max(value, self.low), self.high)
        if self.levels:
            return min(self.levels, key=lambda level: abs(level - value))
        if not self.step:
            return value
        return round(self.low + self.step * round((value - self.low) / self.step), _DECIMALS)


@dataclass(frozen=True, eq=False)
class Positions:
    """A value for each row of a network's table. `closed` and `running` are from 0 to 1."""

    tap: np.ndarray
    shift: np.ndarray
    closed: np.ndarray
    bs: np.ndarray
    running: np.ndarray

    @staticmethod
    def of(network: Network) -> Positions:
        """Those that the case has."""
        tap = network.branch[:, Branch.TAP]
        return Positions(
            np.where(tap == 0, 1, tap),
            network.branch[:, Branch.SHIFT].copy(),
            1.0 * (network.branch[:, Branch.BR_STATUS] != 0),
            network.bus[:, Bus.BS].copy(),
            1.0 * (network.gen[:, Gen.GEN_STATUS] > 0),
        )

    @property
    def flat(self) -> np.ndarray:
        """All values in one array."""
        return np.concatenate([getattr(self, each.name) for each in fields(self)])

    def like(self, flat: np.ndarray) -> Positions:
        """The positions of this shape whose `flat` array is that one. They are a copy."""
        sizes = [len(getattr(self, each.name)) for each in fields(self)]
        return Positions(*np.split(np.array(flat), np.cumsum(sizes)[:-1]))

    def moved(self, *changes: tuple[str, int, float]) -> Positions:
        """A copy in which each (field, row) has a new value."""
        result = self.like(self.flat)
        for name, row, value in changes:
            getattr(result, name)[row] = value
        return result


@dataclass(frozen=True, eq=False)
class Controls:
    """What may move, by rows (from 0) of the case's tables. It is false if nothing may.

    If `radial`, the closed branches must give each bus one path to one reference bus.
    """

    tap: Mapping[int, Range] = field(default_factory=dict)
    shift: Mapping[int, Range] = field(default_factory=dict)
    bs: Mapping[int, Range] = field(default_factory=dict)
    committed: frozenset[int] = frozenset()
    switched: frozenset[int] = frozenset()
    radial: bool = False

    def __bool__(self) -> bool:
        return bool(self.ranges or self.committed or self.switched or self.radial)

    @property
    def ranges(self) -> dict[tuple[str, int], Range]:
        """Each range, by its setting and its row."""
        return {(name, row): x for name in SETTINGS for row, x in getattr(self, name).items()}

    @property
    def places(self) -> list[tuple[str, int]]:
        """All that may move, each as a field of `Positions` and a row."""
        running = [("running", row) for row in sorted(self.committed)]
        return [*self.ranges, *running, *(("closed", row) for row in sorted(self.switched))]

    @property
    def is_discrete(self) -> bool:
        """Whether anything is chosen from a list."""
        has_steps = any(each.is_discrete for each in self.ranges.values())
        return bool(has_steps or self.committed or self.switched)

    def continuous(self, loose: frozenset[tuple[str, int]] = frozenset()) -> Controls:
        """Only the ranges without steps, and the `loose` ones as if they had none."""
        kept: dict = {name: {} for name in SETTINGS}
        for (name, row), each in self.ranges.items():
            if not each.is_discrete or (name, row) in loose:
                kept[name][row] = Range(each.low, each.high)
        return Controls(**kept)

    def available(self, network: Network) -> Network:
        """The network with all that may be switched in service."""
        if not (self.committed or self.switched):
            return network
        given = Positions.of(network)
        changes = [("closed", row, 1.0) for row in self.switched]
        changes += [("running", row, 1.0) for row in self.committed]
        return replace(self, tap={}, shift={}, bs={}).applied(network, given.moved(*changes))

    def applied(self, network: Network, positions: Positions) -> Network:
        """The network with what may move at these positions."""
        branch = network.branch.copy()
        bus = network.bus.copy()
        gen = network.gen.copy()
        for table, column, rows, values in (
            (branch, Branch.TAP, self.tap, positions.tap),
            (branch, Branch.SHIFT, self.shift, positions.shift),
            (branch, Branch.BR_STATUS, self.switched, positions.closed > 0.5),
            (bus, Bus.BS, self.bs, positions.bs),
            (gen, Gen.GEN_STATUS, self.committed, positions.running > 0.5),
        ):
            table[list(rows), column] = values[list(rows)]
        return replace(network, bus=bus, gen=gen, branch=branch)

    def snapped(self, positions: Positions) -> Positions:
        """The positions with each setting at its nearest allowed value."""
        return positions.moved(
            *(
                (name, row, each.nearest(float(np.nan_to_num(getattr(positions, name)[row]))))
                for (name, row), each in self.ranges.items()
            )
        )
