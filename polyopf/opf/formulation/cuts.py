"""Inequalities that every feasible dispatch meets, and a first-order relaxation need not.

A loose relaxation burns power in currents that no voltage could drive. But a power
`P + jQ = V conj(I)` has `|V|^2 |I|^2 = P^2 + Q^2`, so limits on it limit the current. This holds
at both ends of each branch, and for what each bus injects.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from polyopf.model import Constraints, Polynomials, Problem, Relation
from polyopf.model import monomials as mono
from polyopf.model.identities import Identities
from polyopf.opf.formulation.problem import Formulation

# An angle range must be under a half turn to bound a cosine from below by a positive number.
_WIDEST_RANGE = 0.99 * np.pi
# Each lifted cut is eased by this share of its terms' sizes, which is far more than their rounding.
_EASING = 1e-14


@dataclass(frozen=True, eq=False)
class CurrentCuts:
    """Identity i is that of `terminal[i]`, which counts from ends, then to ends, then buses.

    The identities `high` and `low` get a cut at that end of the voltage's range, in this order.
    Then come the equalities of those whose current is `zero`.
    """

    identities: Identities
    terminal: np.ndarray
    high: np.ndarray
    low: np.ndarray
    zero: np.ndarray
    constraints: Constraints

    def added_to(self, problem: Problem) -> Problem:
        return replace(problem.with_constraints(self.constraints), identities=self.identities)


def current_cuts(formulation: Formulation, eliminate: bool = True) -> CurrentCuts:
    """To `eliminate` is to give each zero-injection bus the equality `I = 0` in place of a cut."""
    grid, powers, problem = formulation.grid, formulation.powers, formulation.problem
    buses, branches, units = grid.buses, grid.branches, grid.units
    power = Polynomials.concatenate([powers.at_from, powers.at_to, powers.injection])
    bus = np.concatenate([branches.from_bus, branches.to_bus, np.arange(len(buses))])
    rating = np.concatenate([branches.rating, branches.rating, np.full(len(buses), np.inf)])
    labels = branches.labels(" current at from end") + branches.labels(" current at to end")
    labels += [f"bus {number} current" for number in buses.id.tolist()]

    def limits(p: np.ndarray, q: np.ndarray, sign: float) -> np.ndarray:
        injected = [
            buses.total(units.bus, p) - buses.load.real,
            buses.total(units.bus, q) - buses.load.imag,
        ]
        return np.hstack([np.tile(sign * branches.rating, (2, 2)), injected])

    low, high = limits(units.pmin, units.qmin, -1), limits(units.pmax, units.qmax, 1)
    reach = 2 * abs(power)(buses.vmax)  # far above any power, where the case gives no limit
    limited = (np.maximum(-low, high) < reach).all(axis=0)
    kept = np.flatnonzero((buses.vmin[bus] > 0) & np.isfinite(reach))
    low, high = np.maximum(low, -reach)[:, kept], np.minimum(high, reach)[:, kept]
    power, count = power[kept], len(kept)
    # Each term of a power is V conj(V_j): without V, they are the conjugate current.
    letters = mono.trim(np.sort(power.monomials * (power.monomials & 1), axis=1))
    current = Polynomials(count, power.row, letters, power.coefficients)
    voltage = problem.variables.polynomials[: len(buses)]
    identities = Identities(
        factors=Polynomials.concatenate([power.real, power.imag, voltage * voltage.conj()]),
        low=np.append(low, buses.vmin**2),
        high=np.append(high, buses.vmax**2),
        products=current * current.conj(),
        members=np.column_stack([2 * count + bus[kept], *np.arange(2 * count).reshape(2, -1)]),
        most=rating[kept] ** 2,
        roots=current,
    )
    idle = (buses.load == 0) & ~np.isin(np.arange(len(buses)), units.bus) & eliminate
    idle = np.append(np.zeros(2 * len(branches), bool), idle)[kept] & (current.sizes > 1)
    chosen, zero = np.flatnonzero(limited[kept] & ~idle), np.flatnonzero(idle)
    named = [labels[i] for i in kept[chosen]]
    at_high, at_low = (
        Constraints.alike(cut, Relation.NONNEGATIVE, named, redundant=True)
        for cut in identities.cuts(chosen, buses.vmax)
    )
    # Under a rating or a fixed power, the cut at the high voltage implies the other.
    varies = (low < high).any(axis=0)[chosen] & (kept[chosen] >= 2 * len(branches))
    named = [labels[i] for i in kept[zero]]
    none = Constraints.alike(current[zero].conj(), Relation.COMPLEX_ZERO, named, redundant=True)
    constraints = Constraints.concatenate([at_high, at_low[varies], none])
    return CurrentCuts(identities, kept, chosen, chosen[varies], zero, constraints)


def with_all_cuts(formulation: Formulation) -> Problem:
    """The problem with the cuts on currents, and then the lifted nonlinear cuts."""
    problem = current_cuts(formulation).added_to(formulation.problem)
    return problem.with_constraints(*lifted_nonlinear_cuts(formulation))


def lifted_nonlinear_cuts(formulation: Formulation) -> Iterator[Constraints]:
    """`Re(W exp(-j middle)) >= cos(half) |Vf| |Vt|`, for `W = Vf conj(Vt)` within its angle range.

    The product of the magnitudes is above its McCormick planes at the lower and at the upper
    limits, and each magnitude is above the secant of `sqrt(|V|^2)`. These are the cuts of Coffrin,
    Hijazi and Van Hentenryck.
    """
    buses, branches = formulation.grid.buses, formulation.grid.branches
    usable = (np.isfinite(buses.vmax) & (buses.vmax > 0))[branches.ends].all(axis=1)
    usable &= branches.from_bus != branches.to_bus
    branches = branches[usable & (branches.angmax - branches.angmin < _WIDEST_RANGE)]
    middle, half = (branches.angmax + branches.angmin) / 2, (branches.angmax - branches.angmin) / 2
    ends = branches.ends.T
    low, high = buses.vmin[ends], buses.vmax[ends]
    voltages = [formulation.problem.variables.polynomials[end] for end in ends]
    across = (voltages[0] * voltages[1].conj() * np.exp(-1j * middle)).real
    at_from, at_to = (
        (v * v.conj() + least * most) * (1 / (least + most))
        for v, least, most in zip(voltages, low, high, strict=True)
    )
    for name, limit in (("lower", low), ("upper", high)):
        plane = at_from * limit[1] + at_to * limit[0] - limit[0] * limit[1]
        cut = across - plane * np.cos(half) + _EASING * high[0] * high[1]
        labels = branches.labels(f" angle at {name} voltages")
        yield Constraints.alike(cut, Relation.NONNEGATIVE, labels, redundant=True)
