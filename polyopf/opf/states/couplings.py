"""The linear rows between states: ramps, stored energy and redispatch. `verify` trusts this."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from polyopf.model import letters
from polyopf.opf.components.records import Elements, Stack
from polyopf.opf.components.state import Component, State
from polyopf.opf.grid import Dispatch
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.network.columns import Gen
from polyopf.opf.states import stacking
from polyopf.opf.states.commitment import of_units, starts_and_stops
from polyopf.opf.states.records import States, Store
from polyopf.opf.study.component import components_of
from polyopf.opf.study.values import variable_label

RAMPS = "ramp"
"""The table in the identities of the ramp limits, whose rows are those of the stack's gen table."""

StorePeriod = tuple[Store, int]


def components(stack: stacking.Stack, exclusive: Collection[StorePeriod]) -> tuple[Component, ...]:
    """All that a stack adds to its grid.

    A store gets a binary variable, for charging or discharging, only in its `exclusive` periods.
    """
    own = components_of(stack.study, stack.grid)
    return partial(starts_and_stops, stack), *own, Couplings(stack, exclusive)


def lossy_periods(states: States) -> list[StorePeriod]:
    """Each period of each store that could waste energy by charging while it discharges."""
    lossy = [store for store in states.stores if store.efficiency < 1]
    return [(store, period) for store in lossy for period in range(len(states.networks))]


def powers(variables: Mapping[str, complex], store: Store, period: int) -> list[float]:
    """The MW by which a store charges, and by which it discharges."""
    names = (store.variable(quantity, period) for quantity in ("charge", "discharge"))
    return [variables.get(variable_label(name), 0.0).real for name in names]


@dataclass(frozen=True, eq=False)
class Couplings:
    """The component of the rows between a stack's states."""

    stack: stacking.Stack
    exclusive: Collection[StorePeriod]

    def __call__(self, state: State) -> None:
        states = self.stack.whole.states
        hours = state.numbers([states.hours])[0]
        if self.stack.study.objective is None:
            state.cost_weight = hours
        self._ramps(state, hours)
        self._redispatch(state)
        for store in states.stores:
            self._energy(state, store, hours)

    def _ramps(self, state: State, hours: float) -> None:
        """`|P - P before| <= ramp * hours`, in MW. A unit may start and stop at PMIN."""
        whole = self.stack.whole
        rows = np.array(sorted(x for x, rate in whole.states.ramps.items() if rate < np.inf), int)
        periods = np.arange(1, len(whole.states.networks))
        later = (rows + whole.count("gen") * periods[:, None]).ravel()
        earlier = later - whole.count("gen")
        labels = [whole.first.origin.label("gen", row).replace(" row", "") for row in rows]
        names = [f"{label} ramp into period {t}" for t in periods for label in labels]
        elements = Elements.of(RAMPS, later, names)
        base = state.numbers([state.grid.base_mva])
        change = (of_units(state, "output", later) - of_units(state, "output", earlier)).real * base
        most = np.tile(state.numbers([whole.states.ramps[x] for x in rows]) * hours, len(periods))
        stops = np.isin(later, list(self.stack.grid.controls.committed))
        state.limit(elements[~stops], "", change[~stops], -most[~stops], most[~stops], 1 / base)
        for sign, on, off in ((1, later, earlier), (-1, earlier, later)) if stops.any() else ():
            least = state.numbers(self.stack.grid.network.gen[on[stops], Gen.PMIN])
            extra = (1 - of_units(state, "running", off[stops])) * np.maximum(
                least - most[stops], 0
            )
            limit = {"upper" if sign > 0 else "lower": sign * most[stops]}
            state.limit(elements[stops], "", change[stops] - extra * sign, scale=1 / base, **limit)

    def _redispatch(self, state: State) -> None:
        """`|P after an outage - P before| <= redispatch`, and a unit stays on or off.

        A diagnosis moves the network's limits, and not these.
        """
        stack = self.stack
        whole = stack.whole
        for place, (key, grid) in enumerate(zip(stack.keys, stack.grids, strict=True)):
            if key.outage is None:
                continue
            name = whole.states.name(key)
            limits = stacking.redispatch_limits(grid, whole.states, key.outage)
            for kind, table in ((UnitKind.GENERATOR, "gen"), (UnitKind.DC_FROM, "dcline")):
                is_held = (grid.units.kind == kind) & (limits < np.inf)
                if not len(own := grid.units[is_held]):
                    continue
                most = state.per_unit(limits[is_held])
                after, before = (own.row + k * whole.count(table) for k in (place, key.period))
                change = of_units(state, "output", after, kind)
                change -= of_units(state, "output", before, kind)
                elements = Elements.of(table, after, own.labels(f" {name}"))
                state.limit(elements, "redispatch", change.real, -most, most, columns=None)
            if rows := sorted(grid.controls.committed):
                after, before = (np.add(rows, k * whole.count("gen")) for k in (place, key.period))
                change = of_units(state, "running", after) - of_units(state, "running", before)
                elements = Elements.of("gen", after, [f"gen {row + 1} {name}" for row in rows])
                state.equal(elements, "stays on or off", change)

    def _energy(self, state: State, store: Store, hours: float) -> None:
        """Each period's energy is the last one's, plus what goes in, less what comes out."""
        count = len(self.stack.whole.states.networks)
        periods = np.arange(count)
        elements = Elements.of(
            store.name, periods, [f"{store.name} in period {t}" for t in periods]
        )
        per_unit = state.per_unit([1])
        energy = _declared(state, store, "energy", count)
        initial = state.stacks.constants(state.numbers([store.initial_mwh]))
        before = state.stacks.concatenate([initial, energy])[periods]
        if store.row is not None:
            gain = -of_units(
                state, "output", store.row + periods * self.stack.whole.count("gen")
            ).real
        else:
            charge = _declared(state, store, "charge", count) * per_unit
            discharge = _declared(state, store, "discharge", count) * per_unit
            efficiency = state.numbers([store.efficiency])
            gain = charge * efficiency - discharge * (1 / efficiency)
            if store.efficiency < 1:
                self._one_way(state, store, elements, charge, discharge)
        state.equal(
            elements, "energy balance", (energy - before) * per_unit - gain * np.array([hours])
        )

    def _one_way(
        self, state: State, store: Store, elements: Elements, charge: Stack, discharge: Stack
    ) -> None:
        """It charges or discharges. The first row is the convex hull of that choice."""
        most = state.per_unit([store.power_mw])
        state.limit(elements, "power", charge + discharge, upper=most, columns=None)
        chosen = np.array([t for t in elements.rows.tolist() if (store, t) in self.exclusive], int)
        if not len(chosen):
            return
        own = elements[chosen]
        charging = state.variables(own, "charging", 0, 1, kind="integer", columns=None)
        limit = partial(state.limit, own, columns=None)
        limit("charge if charging", charge[chosen] - charging * most, upper=0)
        limit("discharge if not charging", discharge[chosen] + charging * most, upper=most)


def with_directions(dispatch: Dispatch, states: States) -> dict[str, complex]:
    """A dispatch's variables, with each store's binary one set by its larger power."""
    directions = {
        f"{store.name} in period {t} charging": float(
            np.argmin(powers(dispatch.variables, store, t))
        )
        for store, t in lossy_periods(states)
    }
    return {**dispatch.variables, **directions}


def _declared(state: State, store: Store, quantity: str, periods: int) -> Stack:
    """A store's variable in each period. The study's component has declared them."""
    names = (name for block in state.variable_blocks for name in block.names)
    number = {name: k for k, name in enumerate(names)}
    wanted = [number[variable_label(store.variable(quantity, t))] for t in range(periods)]
    return state.stacks.of_monomials(letters.of_variable(np.array(wanted, np.int32))[:, None])
