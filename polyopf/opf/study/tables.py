"""A model's tables: its buses, generators and branches, with their quantities as expressions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, TypeVar

from polyopf.errors import InputError, excerpt
from polyopf.opf.grid import Grid
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.network.columns import Bus
from polyopf.opf.study.atoms import Atom, Atoms
from polyopf.opf.study.expressions import Expression

Entry = TypeVar("Entry")


class MissingEntryError(InputError, KeyError):
    """A table has no such entry. It is a `KeyError`, so that `in` and `get` work."""

    def __str__(self) -> str:
        return str(self.args[0])


class Table(Mapping[int, Entry]):
    """A read-only mapping whose entries are made on demand.

    `places` has each key's index, for `entry(key, index)`; `missing(key)` says why one is absent.
    """

    def __init__(
        self,
        name: str,
        places: dict[int, Any],
        entry: Callable[[int, Any], Entry],
        missing: Callable[[int], str],
    ) -> None:
        self._name = name
        self._places = places
        self._entry = entry
        self._missing = missing

    def __getitem__(self, key: int) -> Entry:
        if isinstance(key, bool) or not isinstance(key, Real) or key % 1:
            raise MissingEntryError(f"{self._name}[{excerpt(repr(key))}]: give one whole number")
        if key not in self._places:
            raise MissingEntryError(self._missing(int(key)))
        return self._entry(int(key), self._places[key])

    def __iter__(self) -> Iterator[int]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __repr__(self) -> str:
        return f"<{self._name}: {len(self)} in service>"


@dataclass(frozen=True, repr=False)
class _Entry:
    """The entry `_key` of a table, whose `_index` is the `place` of its atoms."""

    _tables: Tables
    _key: int
    _index: int
    _table = ""

    def _quantity(self, quantity: str) -> Expression:
        atoms = self._tables.atoms
        atom = Atom(self._tables.prefix + self._table, self._key, quantity, self._index)
        return Expression(atoms, {(atoms.letter(atom),): 1})

    def __repr__(self) -> str:
        return f"{self._tables.prefix}{self._table}[{self._key}]"


class BusEntry(_Entry):
    """A bus: its voltage, its shunt and its load."""

    _table = "bus"

    @property
    def v(self) -> Expression:
        """The complex voltage, per unit."""
        return self._quantity("v")

    @property
    def vm(self) -> Expression:
        """The voltage's magnitude, per unit."""
        return self._quantity("vm")

    @property
    def bs(self) -> Expression:
        """The shunt's MVAr into the bus at 1 per unit."""
        return self._quantity("bs")

    @property
    def pd(self) -> float:
        """The load in MW: a number."""
        return float(self._tables.grid.buses.table[self._index, Bus.PD])

    @property
    def qd(self) -> float:
        """The load in MVAr: a number."""
        return float(self._tables.grid.buses.table[self._index, Bus.QD])


class GenEntry(_Entry):
    """A generator: its output, and whether it runs."""

    _table = "gen"

    @property
    def p(self) -> Expression:
        """The output in MW."""
        return self._quantity("p")

    @property
    def q(self) -> Expression:
        """The output in MVAr."""
        return self._quantity("q")

    @property
    def on(self) -> Expression:
        """1 if it runs, and 0 if not."""
        return self._quantity("on")


class BranchEntry(_Entry):
    """A line or a transformer: the power into it at each end, and its settings."""

    _table = "branch"

    @property
    def pf(self) -> Expression:
        """The MW into its from end."""
        return self._quantity("pf")

    @property
    def qf(self) -> Expression:
        """The MVAr into its from end."""
        return self._quantity("qf")

    @property
    def pt(self) -> Expression:
        """The MW into its to end."""
        return self._quantity("pt")

    @property
    def qt(self) -> Expression:
        """The MVAr into its to end."""
        return self._quantity("qt")

    @property
    def tap(self) -> Expression:
        """Its ratio; 1 for a line."""
        return self._quantity("tap")

    @property
    def shift(self) -> Expression:
        """Its phase shift in degrees."""
        return self._quantity("shift")

    @property
    def on(self) -> Expression:
        """1 if it is closed, and 0 if it is open."""
        return self._quantity("on")


@dataclass(frozen=True, eq=False)
class Tables:
    """The three tables of a grid. Buses go by number, and the others by row, from 1.

    Those of a later period, or after an outage, have a `prefix` before their names.
    """

    grid: Grid
    atoms: Atoms
    prefix: str = ""

    @cached_property
    def bus(self) -> Table[BusEntry]:
        numbers = self.grid.network.bus[:, Bus.BUS_I]

        def missing(number: int) -> str:
            if number in numbers:
                return f"bus {number} is isolated (type 4): use one that is in service"
            return (
                f"there is no bus {number}: buses go by their numbers, which run from "
                f"{numbers.min():.0f} to {numbers.max():.0f}"
            )

        places = {number: k for k, number in enumerate(self.grid.buses.id.tolist())}
        return Table("bus", places, lambda *place: BusEntry(self, *place), missing)

    @cached_property
    def gen(self) -> Table[GenEntry]:
        units = self.grid.units
        return self._by_row("gen", units.row[units.kind == UnitKind.GENERATOR].tolist(), GenEntry)

    @cached_property
    def branch(self) -> Table[BranchEntry]:
        return self._by_row("branch", self.grid.branches.row.tolist(), BranchEntry)

    def _by_row(self, name: str, rows: list[int], kind: Callable[..., Entry]) -> Table[Entry]:
        count = len(getattr(self.grid.network, name))

        def missing(row: int) -> str:
            if 1 <= row <= count:
                return f"{name} row {row} is out of service: use one that is, or may be switched"
            return f"there is no {name} row {row}: rows count from 1 to {count}"

        places = {row + 1: row for row in rows}
        return Table(name, places, lambda *place: kind(self, *place), missing)
