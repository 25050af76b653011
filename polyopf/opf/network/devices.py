"""What a source says can move, such as a tap changer; and what a verdict names as held still."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from polyopf.opf.network.validation import listed

Place = tuple[str, int]
"""A field of `Positions`, such as "tap" or "closed", and a row (from 0) of its table."""

MOST_POSITIONS = 1000
"""Of a device whose positions are listed, or each get a variable."""


@dataclass(frozen=True)
class Device:
    """A tap changer or a switched shunt: the `column` of the source's element `table` `index`.

    It moves the `setting` (tap, shift or bs) of a `row`. At each of its `positions` it makes one of
    the `changes` to what the `given` position has: a factor on the ratio of a winding, or so many
    more degrees or MVAr. Two positions are the ends of so many equal `steps`, or with None of a
    continuous range. An `obstacle` says why the device cannot be moved exactly.
    """

    setting: str
    row: int
    table: str
    index: int | str
    column: str
    given: float = np.nan
    positions: tuple[float, ...] = ()
    changes: tuple[float, ...] = ()
    steps: int | None = None
    is_at_to_end: bool = False
    obstacle: str = ""
    is_moving: bool = False

    def __str__(self) -> str:
        return f"{self.table} {self.index}"

    @property
    def place(self) -> Place:
        return self.setting, self.row

    def every_step(self) -> list[tuple[float, float]]:
        """Each position, with its change, of a device that moves in steps."""
        columns: Sequence = self.positions, self.changes
        if len(self.positions) == 2:
            columns = [np.linspace(a, b, self.steps or 2).tolist() for a, b in columns]
        return list(zip(*columns, strict=True))

    def position(self, change: float) -> float:
        """The position that makes a change."""
        order = np.argsort(self.changes)
        found = np.interp(change, np.take(self.changes, order), np.take(self.positions, order))
        return round(float(found), 8) + 0.0


@dataclass(frozen=True)
class Hold:
    """One element that is held still, unless there are `places` and all of them are controlled.

    Its `name` goes into the braces of the `phrase`, with those of its like.
    """

    phrase: str
    name: int | str
    places: tuple[Place, ...] = ()


def freeing_places(own: Sequence[Device], movable: Collection[Place]) -> tuple[Place, ...]:
    """The `places` of the hold on an element's `own` devices, given those of all without obstacle.

    There are none if one of them stays still while another device moves the same setting.
    """
    if any(each.obstacle and each.place in movable for each in own):
        return ()
    return tuple(each.place for each in own)


def phrases(holds: Iterable[Hold], controlled: Collection[Place] = ()) -> tuple[str, ...]:
    """What is held still, such as "the tap changer of trafo 0, 1"."""
    names: dict[str, list] = {}
    for hold in holds:
        if not (hold.places and all(place in controlled for place in hold.places)):
            names.setdefault(hold.phrase, []).append(hold.name)
    return tuple(phrase.format(listed(each)) for phrase, each in names.items())
