"""Inequalities that every feasible dispatch meets, and a first-order relaxation need not.

A loose relaxation burns power in currents that no voltage could drive. With `w = |V|^2` between
`low` and `high`, a power `S = V conj(I)` has `w |I|^2 = |S|^2`. So limits on `S` limit `|I|^2`,
which is quadratic in the voltages: the products of bounds `(w - low) |I|^2 >= 0` and
`(high - w)(max |S|^2 / low - |I|^2) >= 0` become linear in the first-order moments.
"""

import numpy as np

from polyopf.model import Constraints, Polynomials, Problem, Relation
from polyopf.model import monomials as mono
from polyopf.opf.formulation import Formulation

# Each cut is eased by this share of its terms' sizes, which is far more than their rounding.
_EASING = 1e-14


def strengthened(formulation: Formulation) -> Problem:
    """The problem with the cuts appended as redundant constraints."""
    return formulation.problem.with_constraints(*_branch_cuts(formulation), *_bus_cuts(formulation))


def _branch_cuts(formulation: Formulation) -> list[Constraints]:
    grid, powers = formulation.grid, formulation.powers
    cuts = []
    for power, bus, end in (
        (powers.at_from, grid.branches.from_bus, "from"),
        (powers.at_to, grid.branches.to_bus, "to"),
    ):
        rated = (grid.branches.rating < abs(power)(grid.buses.vmax)) & _is_boxed(formulation)[bus]
        most = grid.branches.rating[rated] ** 2
        labels = grid.branches[rated].labels(f" current at {end} end")
        cuts.append(
            _cut(
                formulation,
                power[rated],
                bus[rated],
                Polynomials.constants(most),
                most,
                labels,
                True,
            )
        )
    return cuts


def _bus_cuts(formulation: Formulation) -> list[Constraints]:
    grid = formulation.grid
    buses, units = grid.buses, grid.units
    lows = [
        buses.total(units.bus, units.pmin) - buses.load.real,
        buses.total(units.bus, units.qmin) - buses.load.imag,
    ]
    highs = [
        buses.total(units.bus, units.pmax) - buses.load.real,
        buses.total(units.bus, units.qmax) - buses.load.imag,
    ]
    bus = np.flatnonzero(np.isfinite([*lows, *highs]).all(axis=0) & _is_boxed(formulation))
    power = formulation.powers.injection[bus]
    secant, most = Polynomials.constants(np.zeros(len(bus))), np.zeros(len(bus))
    for part, low, high in zip((power.real, power.imag), lows, highs, strict=True):
        low, high = low[bus], high[bus]
        secant += part * np.where(low < high, low + high, 0) + np.where(
            low < high, -low * high, low**2
        )
        most += np.maximum(low**2, high**2)
    labels = [f"bus {number} current" for number in buses.id[bus]]
    varying = secant.degrees > 0
    return [
        _cut(formulation, power, bus, secant, most, labels, True),
        _cut(
            formulation,
            power[varying],
            bus[varying],
            secant[varying],
            most[varying],
            [labels[i] for i in np.flatnonzero(varying)],
            False,
        ),
    ]


def _is_boxed(formulation: Formulation) -> np.ndarray:
    buses = formulation.grid.buses
    return (buses.vmin > 0) & np.isfinite(buses.vmax)


def _cut(
    formulation: Formulation,
    power: Polynomials,
    bus: np.ndarray,
    ceiling: Polynomials,
    most: np.ndarray,
    labels: list[str],
    at_high: bool,
) -> Constraints:
    """One of the two products of bounds, given `|power|^2 <= ceiling` and `|power|^2 <= most`."""
    buses = formulation.grid.buses
    low, high = buses.vmin[bus] ** 2, buses.vmax[bus] ** 2
    voltage = formulation.problem.variables.polynomials[bus]
    # Each term of a power is V conj(V_j): without V, they are the conjugate current.
    letters = mono.trim(np.sort(power.monomials * (power.monomials & 1), axis=1))
    current = Polynomials(power.count, power.row, letters, power.coefficients)
    squared = current * current.conj()
    if at_high:
        cut = ceiling - squared * high + (high - voltage * voltage.conj()) * (most / low)
    else:
        cut = ceiling - squared * low
    sizes = abs(cut)(buses.vmax) + most * high / low
    return Constraints.alike(cut + _EASING * sizes, Relation.NONNEGATIVE, labels, redundant=True)
