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
    grid, powers = formulation.grid, formulation.powers
    buses, branches = grid.buses, grid.branches
    boxed = (buses.vmin > 0) & np.isfinite(buses.vmax)
    cuts = []
    for power, bus, end in (
        (powers.at_from, branches.from_bus, "from"),
        (powers.at_to, branches.to_bus, "to"),
    ):
        rated = (branches.rating < abs(power)(buses.vmax)) & boxed[bus]
        most = branches.rating[rated] ** 2
        labels = branches[rated].labels(f" current at {end} end")
        ceiling = Polynomials.constants(most)
        cuts += _products(formulation, power[rated], bus[rated], ceiling, most, labels)

    units = grid.units
    lows = np.array([buses.total(units.bus, limit) for limit in (units.pmin, units.qmin)])
    highs = np.array([buses.total(units.bus, limit) for limit in (units.pmax, units.qmax)])
    bus = np.flatnonzero(np.isfinite([*lows, *highs]).all(axis=0) & boxed)
    load = np.array([buses.load.real, buses.load.imag])
    lows, highs, power = (lows - load)[:, bus], (highs - load)[:, bus], powers.injection[bus]
    ceiling = _secant(power.real, lows[0], highs[0]) + _secant(power.imag, lows[1], highs[1])
    most = np.maximum(lows**2, highs**2).sum(axis=0)
    labels = [f"bus {number} current" for number in buses.id[bus]]
    cuts += _products(formulation, power, bus, ceiling, most, labels)
    return formulation.problem.with_constraints(*cuts)


def _secant(x: Polynomials, low: np.ndarray, high: np.ndarray) -> Polynomials:
    """The least affine function of `x` that is above `x^2` between the limits."""
    return x * np.where(low < high, low + high, 0) + np.where(low < high, -low * high, low**2)


def _products(
    formulation: Formulation,
    power: Polynomials,
    bus: np.ndarray,
    ceiling: Polynomials,
    most: np.ndarray,
    labels: list[str],
) -> list[Constraints]:
    """The products of bounds, given `|power|^2 <= ceiling <= most`.

    Where the ceiling is constant, the product at the high voltage implies the other.
    """
    buses = formulation.grid.buses
    low, high = buses.vmin[bus] ** 2, buses.vmax[bus] ** 2
    voltage = formulation.problem.variables.polynomials[bus]
    # Each term of a power is V conj(V_j): without V, they are the conjugate current.
    letters = mono.trim(np.sort(power.monomials * (power.monomials & 1), axis=1))
    current = Polynomials(power.count, power.row, letters, power.coefficients)
    squared = current * current.conj()
    at_high = ceiling - squared * high + (high - voltage * voltage.conj()) * (most / low)
    easing = _EASING * (abs(at_high)(buses.vmax) + most * high / low)
    high_cuts, low_cuts = (
        Constraints.alike(cut + easing, Relation.NONNEGATIVE, labels, redundant=True)
        for cut in (at_high, ceiling - squared * low)
    )
    return [high_cuts, low_cuts[ceiling.degrees > 0]]
