"""What a model's methods for periods, storage and outages take, check and return."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil, inf, isfinite
from numbers import Real
from typing import Any

import numpy as np

from polyopf.errors import InputError, excerpt
from polyopf.model.exact_polynomials import decimal
from polyopf.opf.files import load_network
from polyopf.opf.grid import Grid
from polyopf.opf.grid.grid import components
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch, Bus, BusType, DcLine, Gen
from polyopf.opf.network.origin import Origin
from polyopf.opf.network.validation import errors_at, listed
from polyopf.opf.states.records import Commitment, Key, Outage, States, Store
from polyopf.opf.study.expressions import Expression
from polyopf.opf.study.nets import NetTables
from polyopf.opf.study.tables import BranchEntry, BusEntry, GenEntry, Tables

_LARGEST = sys.float_info.max
# The columns that are equipment, and so the same in all periods.
_EQUIPMENT = {
    "bus": (Bus.BUS_I, Bus.GS, Bus.BS, Bus.BUS_TYPE),
    "gen": (Gen.GEN_BUS, Gen.GEN_STATUS),
    "branch": (
        *(Branch.F_BUS, Branch.T_BUS, Branch.BR_STATUS),
        *(Branch.BR_R, Branch.BR_X, Branch.BR_B, Branch.TAP, Branch.SHIFT),
    ),
    "dcline": (DcLine.F_BUS, DcLine.T_BUS, DcLine.BR_STATUS),
}
# MATPOWER's ramp columns, the longest first, and how many of their spans make an hour.
_RAMP_COLUMNS = (Gen.RAMP_30, 2), (Gen.RAMP_10, 6), (Gen.RAMP_AGC, 60)


class StateTables:
    """One state of a model's network: a period, or the network after an outage."""

    def __init__(self, model: Any, key: Key) -> None:
        self._model = model
        self._key = key
        self._made: tuple[Tables, Tables] | None = None
        self._net: NetTables | None = None

    @property
    def _tables(self) -> Tables:
        """They are made again once the model's own are, as when more may be switched."""
        if self._key == Key(0):
            return self._model._tables
        if self._made is None or self._made[0] is not self._model._tables:
            self._made = self._model._tables, self._model._tables_of(self._key)
        return self._made[1]

    @property
    def bus(self) -> Mapping[int, BusEntry]:
        """The buses in service, by number."""
        return self._tables.bus

    @property
    def gen(self) -> Mapping[int, GenEntry]:
        """The generators in service, by row from 1."""
        return self._tables.gen

    @property
    def branch(self) -> Mapping[int, BranchEntry]:
        """The branches in service, by row from 1."""
        return self._tables.branch

    @property
    def net(self) -> NetTables:
        """A pandapower net's elements, by its own indices."""
        if self._net is None or self._net._tables is not self._tables:
            self._net = NetTables(self._tables)
        return self._net

    @property
    def loss(self) -> Expression:
        """The MW lost in the state's branches."""
        zero = Expression(self._tables.atoms, {})
        return sum((each.pf + each.pt for each in self.branch.values()), zero)

    @property
    def period(self) -> list[StateTables]:
        """The same outage, or none, in each period."""
        periods = self._model._states.periods
        return [StateTables(self._model, key._replace(outage=self._key.outage)) for key in periods]

    def __repr__(self) -> str:
        return f"<{self._model.network.name}: {self._model._states.name(self._key)}>"


@dataclass(frozen=True)
class Storage:
    """For each period: the MW `p` into the bus, and the MWh of `energy` at its end."""

    p: tuple[Expression, ...]
    energy: tuple[Expression, ...]


def states_of(case: Any, hours: Any) -> States:
    """The states of a case, or of a list of them: one for each period."""
    hours = checked("hours", hours, above=0)
    if not isinstance(case, list | tuple):
        return States((load_network(case),), hours, hours != 1)
    if not case:
        raise InputError("the list of periods is empty")
    networks: list[Network] = []
    for period, each in enumerate(case):
        with errors_at(f"period {period}"):
            networks.append(load_network(each))
            if cause := next(_differences(networks[0], networks[-1]), None):
                raise InputError(
                    f"{cause}; periods have the same equipment, and only their loads, limits and "
                    "costs may differ"
                )
    return States(tuple(networks), hours, True)


def _differences(first: Network, other: Network) -> Iterator[str]:
    for name in ("base_mva", "current_limits", "uses_dclines"):
        if getattr(first, name) != getattr(other, name):
            yield f"its {name} is not that of period 0"
    for name, columns in _EQUIPMENT.items():
        given, found = (_equipment(each, name) for each in (first, other))
        if len(given) != len(found):
            yield f"it has {len(found)} {name} rows, and period 0 has {len(given)}"
        for row, column in np.argwhere(given != found)[:1]:
            yield f"{name} row {row + 1} has another {columns[column].name} than in period 0"


def _equipment(network: Network, name: str) -> np.ndarray:
    if (table := getattr(network, name)) is None:
        return np.zeros((0, len(_EQUIPMENT[name])))
    columns = np.nan_to_num(table[:, _EQUIPMENT[name]])
    if name == "bus":  # an optimal power flow does not tell PV from PQ
        columns[:, -1] = np.maximum(columns[:, -1], BusType.PV)
    return columns


def checked(name: str, value: Any, above: float = -inf, most: float = _LARGEST) -> float:
    """A number that is not negative, is `above` one end, and is at `most` the other."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and value >= 0 and above < value <= most):
        limits = "at least 0" if above < 0 else f"above {above:g}"
        limits += f" and at most {most:g}" * (most < _LARGEST)
        raise InputError(f"{name} must be a number that is {limits}, not {excerpt(repr(value))}")
    return float(value)


def case_ramp(network: Network, row: int) -> float | None:
    """The MW per hour of a generator row (from 0) by the case's ramp columns; None without any."""
    rates = (float(network.gen[row, column]) * count for column, count in _RAMP_COLUMNS)
    return next((rate for rate in rates if rate > 0), None)


def with_ramp(states: States, row: int, mw_per_hour: Any) -> States:
    """The states with a ramp limit for a generator row (from 0); None stands for the case's."""
    with errors_at(f"the ramp of gen {row + 1}"):
        if not states.has_periods:
            raise InputError("it ties periods, and this model has none: give it a list of cases")
        if mw_per_hour is None and (mw_per_hour := case_ramp(states.networks[0], row)) is None:
            raise InputError("the case has no RAMP_30, RAMP_10 or RAMP_AGC for it: give one")
        rate = checked("mw_per_hour", mw_per_hour, most=inf)
    return replace(states, ramps={**states.ramps, row: rate})


def commitment(states: States, startup_cost: Any, up_hours: Any, down_hours: Any) -> Commitment:
    """A unit's rules, with its least times rounded up to whole periods."""
    cost = None if startup_cost is None else checked("startup_cost", startup_cost)
    times = checked("min_up_hours", up_hours), checked("min_down_hours", down_hours)
    if not states.has_periods and (cost or any(times)):
        raise InputError("start-up costs and least times tie periods, and this model has none")
    return Commitment(cost, *(ceil(decimal(each) / decimal(states.hours)) for each in times))


def declared(model: Any, store: Store) -> Storage:
    """Add a store's variables and injections to an `opf.Model`."""
    powers = []
    energies = []
    for t, period in enumerate(model.period):
        least = store.initial_mwh if period is model.period[-1] else store.least_mwh
        energies.append(model.variable(store.variable("energy", t), least, store.energy_mwh))
        if store.row is not None:
            powers.append(period.gen[store.row + 1].p)
            continue
        charge = model.variable(store.variable("charge", t), 0, store.power_mw)
        discharge = model.variable(store.variable("discharge", t), 0, store.power_mw)
        powers.append(discharge - charge)
        model.inject(period.bus[store.bus], powers[-1])
    return Storage(tuple(powers), tuple(energies))


def new_store(
    states: States, bus: int, energy_mwh: Any, power_mw: Any, efficiency: Any, initial_mwh: Any
) -> Store:
    """The next of a model's stores."""
    with errors_at(f"storage at bus {bus}"):
        energy = checked("energy_mwh", energy_mwh)
        power = checked("power_mw", power_mw)
        share = checked("efficiency", efficiency, above=0, most=1)
        if (initial := checked("initial_mwh", initial_mwh)) > energy:
            raise InputError(f"initial_mwh {initial:g} is above the capacity of {energy:g} MWh")
    name = "battery" if states.networks[0].origin else "storage"  # a net has its own `storage 1`
    number = 1 + sum(store.row is None for store in states.stores)
    return Store(f"{name} {number}", bus, energy, power, share, initial)


def net_stores(network: Network) -> Iterator[Store]:
    """The controllable elements of a pandapower net's `storage` table that have a `max_e_mwh`."""
    origin = network.origin or Origin()
    for each in origin.gen:
        if each.kind != "storage" or network.gen[each.row, Gen.GEN_STATUS] <= 0:
            continue
        least, most, percent = origin.energies[each.index]
        if not isfinite(most):
            continue
        if not 0 <= least <= (initial := percent * most / 100) <= most:
            raise InputError(
                f"net.{each}: over periods it needs a soc_percent that puts its energy between "
                f"min_e_mwh and max_e_mwh, not {percent:g}"
            )
        yield Store(str(each), each.buses[0], most, inf, 1.0, initial, least, each.row)


def _outage(
    states: States, grid: Grid, table: str, row: int, redispatch_mw: Any, emergency: Any
) -> Outage:
    label = f"{table} {row + 1}"
    if grid.origin.is_net:
        label = grid.origin.label(table, row)
    elif table == "branch":
        label += " ({:.0f}-{:.0f})".format(*grid.network.branch[row, :2])
    if any((each.table, each.row) == (table, row) for each in states.outages):
        raise InputError(f"the outage of {label} has been added already")
    redispatch = checked("redispatch_mw", redispatch_mw, most=inf)
    return Outage(table, row, label, redispatch, checked("emergency", emergency, above=0))


def cut_off(grid: Grid, row: int) -> np.ndarray:
    """The numbers of the buses that the outage of a branch row (from 0) parts from the others."""
    halves = next((list(pair) for pair in grid.origin.halves.items() if row in pair), [row])
    is_out = np.isin(grid.branches.row, halves)
    island = components(len(grid.buses), grid.branches.ends[~is_out])
    is_affected = grid.island == grid.island[grid.branches.from_bus[is_out][0]]
    if len(halves) > 1:  # the bus between them goes out too
        is_affected[grid.branches.to_bus[grid.branches.row == halves[0]]] = False
    return grid.buses.id[is_affected & (island != np.bincount(island[is_affected]).argmax())]


def with_outage(
    states: States, grid: Grid, table: str, row: int, redispatch_mw: Any, emergency: Any
) -> States:
    """The states with the outage of a `row` (from 0) that is in service."""
    outage = _outage(states, grid, table, row, redispatch_mw, emergency)
    if table == "branch" and len(buses := cut_off(grid, row)):
        raise InputError(
            f"the outage of {outage.label} splits the network, and cuts off bus {listed(buses)}"
        )
    return replace(states, outages=(*states.outages, outage))


def with_branch_outages(
    states: States, grid: Grid, rows: Sequence[int] | None, redispatch_mw: Any, emergency: Any
) -> tuple[States, list[int]]:
    """The states with the outages of these rows (from 0) or of all others; and those left out."""
    if rows is None:
        taken = [each.row for each in states.outages if each.table == "branch"]
        rows = np.setdiff1d(grid.branches.row, [*taken, *grid.origin.halves.values()]).tolist()
    left_out = []
    for row in rows or ():
        outage = _outage(states, grid, "branch", row, redispatch_mw, emergency)
        if len(cut_off(grid, row)):
            left_out.append(row)
        else:
            states = replace(states, outages=(*states.outages, outage))
    return replace(states, left_out=tuple(sorted({*states.left_out, *left_out}))), left_out
