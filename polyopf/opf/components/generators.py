"""Generators and dispatchable loads: their limits, the couplings of P and Q, and their costs."""

from collections.abc import Sequence

import numpy as np

from polyopf.opf.components.commitment import commit
from polyopf.opf.components.costs import Outputs, add_costs
from polyopf.opf.components.records import Stack
from polyopf.opf.components.state import Elements, State
from polyopf.opf.grid.couplings import Coupling
from polyopf.opf.grid.equipment import UnitKind
from polyopf.opf.network.columns import Gen

_LIMITS = Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX


def generators(state: State) -> None:
    """The rows of the gen table that are in service."""
    grid = state.grid
    network = grid.network
    units = np.flatnonzero(grid.units.kind == UnitKind.GENERATOR)
    rows = grid.units.row[units]
    elements = Elements.of("gen", rows, [f"gen {row + 1}" for row in rows.tolist()])
    table = network.gen[rows]
    limits = table[:, _LIMITS].T
    may_stop = np.isin(rows, list(grid.controls.committed))
    widest = limits.copy()
    widest[::2, may_stop] = np.minimum(limits[::2, may_stop], 0)
    widest[1::2, may_stop] = np.maximum(limits[1::2, may_stop], 0)
    p, q = add_outputs(state, units, elements, "", widest, [each.name for each in _LIMITS])
    running = state.running[units]
    if may_stop.any():
        running = commit(state, elements)
        state.running += (running - 1).summed(units, len(grid.units))
        own = elements[may_stop]
        pmin, pmax, qmin, qmax = (
            running[may_stop] * x for x in state.per_unit(limits[:, may_stop])
        )
        for name, output, low, high in (("P", p, pmin, pmax), ("Q", q, qmin, qmax)):
            state.limit(own, f"{name} running", output[may_stop] - low, 0, columns=None)
            state.limit(own, f"{name} running", output[may_stop] - high, upper=0, columns=None)

    for kind in (Coupling.POWER_FACTOR, Coupling.UPPER_CURVE, Coupling.LOWER_CURVE):
        chosen = np.isin(units, grid.couplings.units_with(kind))
        if state.elastic and kind != Coupling.POWER_FACTOR:
            # A curve outside the box of limits counts too, once those may give.
            chosen = table[:, Gen.PC1] < table[:, Gen.PC2]
        if chosen.any():
            _couple(
                state, kind, elements[chosen], table[chosen], p[chosen], q[chosen], running[chosen]
            )
        if state.exact and kind != Coupling.POWER_FACTOR:
            # That a curve misses the box of limits was decided in doubles.
            is_finite = np.isfinite(table[:, Gen.PC1 : Gen.QC2MAX + 1]).all(axis=1)
            rest = ~chosen & is_finite & (table[:, Gen.PC1] < table[:, Gen.PC2])
            side, most, _ = _curve(state, kind, table[rest], p[rest], q[rest], running[rest])
            state.condition(elements[rest], kind.value, "nonnegative", most - side)

    if grid.objective == "loss":
        state.cost += p.summed() * state.numbers([grid.base_mva])
    elif network.gencost is not None:
        add_costs(
            state, Outputs(elements, "P", p, limits[:2], running, may_stop), network.gencost[rows]
        )
        if len(network.gencost) > len(network.gen):
            reactive = Outputs(elements, "Q", q, limits[2:], running, may_stop)
            add_costs(state, reactive, network.gencost[rows + len(network.gen)])


def add_outputs(
    state: State,
    units: np.ndarray,
    elements: Elements,
    place: str,
    limits: np.ndarray,
    columns: Sequence[str],
) -> tuple[Stack, Stack]:
    """Add the P and the Q of some of the grid's units, and return them.

    `limits` has four rows: the least and the largest P in MW, and the same of Q. They come from
    the `columns`. The variables' names have `place` between the element and the quantity.
    """
    pmin, pmax, qmin, qmax = state.per_unit(limits)
    p = state.variables(
        elements,
        f"{place}P",
        pmin,
        pmax,
        lambda dispatch, _: dispatch.output[units].real,
        columns=(columns[0], columns[1]),
    )
    q = state.variables(
        elements,
        f"{place}Q",
        qmin,
        qmax,
        lambda dispatch, _: dispatch.output[units].imag,
        columns=(columns[2], columns[3]),
    )
    state.output += (p + q * 1j).summed(units, len(state.grid.units))
    return p, q


def _couple(
    state: State,
    kind: Coupling,
    elements: Elements,
    table: np.ndarray,
    p: Stack,
    q: Stack,
    running: Stack,
) -> None:
    """Hold (P, Q) to a line: on that of a power factor, or on one side of a capability curve."""
    if kind == Coupling.POWER_FACTOR:
        pmin, qmin, qmax = state.numbers(table[:, [Gen.PMIN, Gen.QMIN, Gen.QMAX]].T)
        slope = qmin + qmax
        line = (p * slope - q * pmin) * (1 / (abs(slope) + abs(pmin)))
        state.equal(elements, kind.value, line)
        return
    side, most, scale = _curve(state, kind, table, p, q, running)
    column = Gen.QC1MAX if kind == Coupling.UPPER_CURVE else Gen.QC1MIN
    state.limit(elements, kind.value, side, upper=most, scale=scale, columns=("", column.name))


def _curve(
    state: State, kind: Coupling, table: np.ndarray, p: Stack, q: Stack, running: Stack
) -> tuple[Stack, np.ndarray, np.ndarray]:
    """A capability curve as `side <= most`, and the scale that makes that about per unit."""
    is_upper = kind == Coupling.UPPER_CURVE
    ends = [Gen.QC1MAX, Gen.QC2MAX] if is_upper else [Gen.QC1MIN, Gen.QC2MIN]
    p1, p2, q1, q2 = state.numbers(table[:, [Gen.PC1, Gen.PC2, *ends]].T)
    sign = 1 if is_upper else -1
    a = sign * (q1 - q2)
    b = sign * (p2 - p1)
    most = state.per_unit(a * p1 + b * q1)
    return p * a + q * b + (1 - running) * most, most, 1 / (abs(a) + abs(b))
