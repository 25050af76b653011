"""Some of a model's states, side by side as the islands of one grid. `verify` trusts this file.

The state at place k has the case's rows after those of the k states before it, and its bus numbers
are raised by k times a power of ten. States after outages cost nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.controls import Controls, Positions
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.network import Network
from polyopf.opf.network.columns import BUS_NUMBER_COLUMNS, Bus, CostModel
from polyopf.opf.network.origin import Origin
from polyopf.opf.prices import Prices
from polyopf.opf.states.records import Key, Outage, States
from polyopf.opf.study.atoms import Atom, Atoms
from polyopf.opf.study.records import Study
from polyopf.opf.study.tables import Tables

_FREE = CostModel.POLYNOMIAL, 0, 0, 2, 0, 0
_ONE_PER_MWH = CostModel.POLYNOMIAL, 0, 0, 2, 1, 0


@dataclass(frozen=True, eq=False)
class Whole:
    """A model with states, as it is solved: its `study`, and the `first` period's grid."""

    states: States
    study: Study
    first: Grid
    dclines: bool

    def __post_init__(self) -> None:
        controls = self.study.controls
        if self.states.outages and (controls.switched or controls.radial):
            raise InputError("outages cannot be combined with allow_switching: omit one of them")

    @cached_property
    def _intact(self) -> list[Grid]:
        return [self.first, *(self._grid(x, self.study.controls) for x in self.states.networks[1:])]

    def _grid(self, network: Network, controls: Controls) -> Grid:
        return Grid.with_controls(network, controls, self.first.objective, self.dclines)

    def grid(self, key: Key) -> Grid:
        """The grid of one state, in the case's own rows and numbers."""
        if key.outage is None:
            return self._intact[key.period]
        controls = self.study.controls
        row = key.outage.row
        if key.outage.table == "gen":
            controls = replace(controls, committed=controls.committed - {row})
        else:
            tap, shift = (
                {k: x for k, x in y.items() if k != row} for y in (controls.tap, controls.shift)
            )
            controls = replace(controls, tap=tap, shift=shift)
        return self._grid(key.outage(self.states.networks[key.period]), controls)

    def count(self, table: str) -> int:
        """The rows that a table has in each state."""
        rows = getattr(self.first.network, table)
        return 0 if rows is None else len(rows)

    @cached_property
    def stride(self) -> int:
        """By how much the bus numbers of one state in a stack are above those of the one before."""
        return 10 ** len(str(int(self.first.network.bus[:, Bus.BUS_I].max())))

    @cached_property
    def always(self) -> list[Key]:
        """The states that every stack starts with: the periods, and those that the study names."""
        return self.states.periods + self.states.named_by(self.study)


class Stack:
    """The `grid` of the states that are always there, and of `more` after them."""

    def __init__(self, whole: Whole, more: Sequence[Key] = ()) -> None:
        self.whole = whole
        self.more = list(more)
        self.keys = [*whole.always, *more]
        self.place = {key: k for k, key in enumerate(self.keys)}
        self.grids = [whole.grid(key) for key in self.keys]
        self.grid = Grid.with_controls(self._network(), self._controls(), "cost", whole.dclines)
        units = self.grid.units
        is_generator = units.kind == UnitKind.GENERATOR
        rows = np.where(is_generator, whole.count("gen"), whole.count("dcline"))
        self.buses = self._split(self.grid.buses.row // whole.count("bus"))
        """For each state, the indices of its buses in the stack."""
        self.units = self._split(units.row // rows)
        """The same of its units."""

    def _split(self, places: np.ndarray) -> list[np.ndarray]:
        counts = np.bincount(places, minlength=len(self.keys))
        return np.split(np.argsort(places, kind="stable"), np.cumsum(counts)[:-1])

    def _network(self) -> Network:
        whole = self.whole
        tables = {}
        for name, columns in BUS_NUMBER_COLUMNS.items():
            if count := whole.count(name):
                table = _padded([getattr(grid.given or grid.network, name) for grid in self.grids])
                table[:, columns] += whole.stride * (np.arange(len(table)) // count)[:, None]
                tables[name] = table
        given = whole.first.network
        unrated_ends = {
            row + place * whole.count("branch"): end
            for place, grid in enumerate(self.grids)
            for row, end in grid.origin.unrated_ends.items()
        }
        return Network(
            given.name,
            given.base_mva,
            **tables,  # type: ignore[arg-type]
            gencost=_padded([*self._costs("gen", 0), *self._costs("gen", 1)]),
            dclinecost=_padded(self._costs("dcline", 0)),
            source=given.source,
            origin=Origin(unrated_ends=unrated_ends) if unrated_ends else None,
            current_limits=given.current_limits,
            uses_dclines=given.uses_dclines,
        )

    def _controls(self) -> Controls:
        """Each state has its own."""

        def moved(name: str, table: str) -> Iterator[tuple[int, int, Any]]:
            for place, grid in enumerate(self.grids):
                for row in (own := getattr(grid.controls, name)):
                    yield row + place * self.whole.count(table), row, own

        ranges = {"tap": "branch", "shift": "branch", "bs": "bus"}
        choices = {"committed": "gen", "switched": "branch"}
        fields: dict[str, Any] = {"radial": self.whole.study.controls.radial}
        fields |= {x: {new: own[row] for new, row, own in moved(x, y)} for x, y in ranges.items()}
        fields |= {x: frozenset(new for new, _, _ in moved(x, y)) for x, y in choices.items()}
        return Controls(**fields)

    def _costs(self, table: str, part: int) -> list[np.ndarray]:
        """Each state's costs of a table's P (`part` 0) or Q (1). For losses, P costs 1 a MWh."""
        count = self.whole.count(table)
        blocks = []
        for key, grid in zip(self.keys, self.grids, strict=True):
            given = getattr(grid.network, f"{table}cost")
            counts = key.outage is None
            if (
                counts
                and grid.objective == "cost"
                and given is not None
                and given[part * count :].size
            ):
                blocks.append(given[part * count :][:count])
            else:
                is_paid = counts and grid.objective == "loss" and (table, part) == ("gen", 0)
                blocks.append(np.tile(_ONE_PER_MWH if is_paid else _FREE, (count, 1)))
        return blocks

    @cached_property
    def study(self) -> Study:
        """The model's study in the stack's numbers. An injection goes on after an outage."""
        study = self.whole.study
        injections = []
        for key, grid, buses in zip(self.keys, self.grids, self.buses, strict=True):
            own = [each for each in study.injections if each.period in (None, key.period)]
            found = grid.buses.find(self.whole.first.buses.id[[each.bus for each in own]])
            injections += [
                replace(each, bus=int(buses[k]))
                for each, k in zip(own, found, strict=True)
                if k >= 0
            ]
        atoms = self._atoms(study.atoms)
        return replace(
            study, atoms=atoms, injections=tuple(injections), controls=self.grid.controls
        )

    def _atoms(self, given: Atoms) -> Atoms:
        """Atoms with the same letters, which are those of the stack's own tables."""
        places = {key.prefix: k for k, key in enumerate(self.whole.always)}
        losses = Atom("defined", "loss", "value")

        def moved(atom: Atom) -> Atom:
            prefix, dot, table = atom.table.rpartition(".")
            if atom.quantity == "loss" and self.whole.states.outages:
                return losses
            if table not in ("bus", "gen", "branch") or prefix + dot not in places:
                return atom
            step = self.whole.stride if table == "bus" else self.whole.count(table)
            state = places[prefix + dot]
            key = int(atom.key) + step * state
            place = int(self.buses[state][atom.place]) if table == "bus" else key - 1
            return Atom(table, key, atom.quantity, place)

        atoms = given.renamed(moved)
        if any(atom.quantity == "loss" for atom in given.within(self.whole.study.polynomials)):
            last = len(self.whole.states.networks) * self.whole.count("branch")
            intact = [each for row, each in Tables(self.grid, atoms).branch.items() if row <= last]
            atoms.definitions[losses] = {m: 1 for x in intact for m in (x.pf + x.pt)._terms}
        return atoms

    def parts(self, dispatch: Dispatch) -> dict[Key, Dispatch]:
        """Each state's share of a dispatch of the stack."""
        injected = np.broadcast_to(dispatch.injected, len(dispatch.voltage))
        found = {}
        for place, (at, units) in enumerate(zip(self.buses, self.units, strict=True)):
            positions = None
            if self.whole.study.controls:
                columns = vars(self.grid.positions(dispatch)).values()
                positions = Positions(*(x.reshape(len(self.keys), -1)[place] for x in columns))
            found[self.keys[place]] = Dispatch(
                dispatch.voltage[at], dispatch.output[units], {}, injected[at], positions
            )
        return found

    def joined(self, parts: Mapping[Key, Dispatch], variables: Mapping[str, complex]) -> Dispatch:
        """The dispatch of the stack that has these parts."""
        voltage, injected = np.zeros((2, len(self.grid.buses)), complex)
        output = np.zeros(len(self.grid.units), complex)
        for key, at, units in zip(self.keys, self.buses, self.units, strict=True):
            voltage[at] = parts[key].voltage
            injected[at] = parts[key].injected
            output[units] = parts[key].output
        positions = None
        if self.whole.study.controls:
            each = (vars(parts[key].positions).values() for key in self.keys)
            positions = Positions(*map(np.concatenate, zip(*each, strict=True)))
        return Dispatch(voltage, output, variables, injected, positions)

    def prices(self, prices: Prices, key: Key) -> Prices:
        """A state's share of the stack's prices, for one hour."""
        place = self.place[key]
        hours = self.whole.states.hours
        limits = {
            name: values.reshape(len(self.keys), -1)[place] / hours
            for name, values in prices.limits.items()
        }
        return Prices(prices.bus[self.buses[place]] / hours, limits)


def carried_over(dispatch: Dispatch, intact: Grid, after: Grid) -> Dispatch:
    """An intact state's dispatch on the grid after an outage, where it does not balance."""
    buses = np.isin(intact.buses.row, after.buses.row)
    injected = np.broadcast_to(dispatch.injected, len(buses))[buses]
    output = dispatch.output[surviving(intact, after)]
    return replace(dispatch, voltage=dispatch.voltage[buses], output=output, injected=injected)


def surviving(intact: Grid, after: Grid) -> np.ndarray:
    """A mask of the intact grid's units that the grid after an outage has."""
    running = after.units.row[after.units.kind == UnitKind.GENERATOR]
    return (intact.units.kind != UnitKind.GENERATOR) | np.isin(intact.units.row, running)


def redispatch_limits(grid: Grid, states: States, outage: Outage) -> np.ndarray:
    """The MW by which each unit's P may move after an outage; a DC line's, at its from end.

    Units at a reference bus are free. A store keeps its power, since its energy is not followed.
    """
    units = grid.units
    is_generator = units.kind == UnitKind.GENERATOR
    is_held = np.where(
        is_generator, ~grid.buses.is_reference[units.bus], units.kind == UnitKind.DC_FROM
    )
    limits = np.where(is_held, float(outage.redispatch_mw), np.inf)
    stores = [store.row for store in states.stores if store.row is not None]
    limits[is_generator & np.isin(units.row, stores)] = 0
    return limits


def _padded(blocks: list[np.ndarray]) -> np.ndarray:
    """The blocks one above another, the narrower ones padded with zeros."""
    width = max(block.shape[1] for block in blocks)
    return np.vstack([np.pad(1.0 * x, ((0, 0), (0, width - x.shape[1]))) for x in blocks])
