"""Inequalities that every feasible dispatch meets, and a first-order relaxation need not.

A loose relaxation burns power in currents that no voltage could drive. But a power
`P + jQ = V conj(I)` has `|V|^2 |I|^2 = P^2 + Q^2`, so limits on it limit the current. This holds
at both ends of each branch, and for what each bus injects.
"""

from dataclasses import dataclass, replace

import numpy as np

from polyopf.model import Constraints, Polynomials, Problem, Relation
from polyopf.model import monomials as mono
from polyopf.model.identities import Identities
from polyopf.opf.legacy.formulation import Formulation


@dataclass(frozen=True, eq=False)
class CurrentCuts:
    """Identity i is that of `terminal[i]`, which counts from ends, then to ends, then buses.

    The identities `high` and `low` get a cut at that end of the voltage's range, in this order.
    """

    identities: Identities
    terminal: np.ndarray
    high: np.ndarray
    low: np.ndarray
    constraints: Constraints

    def added_to(self, problem: Problem) -> Problem:
        return replace(problem.with_constraints(self.constraints), identities=self.identities)


def current_cuts(formulation: Formulation) -> CurrentCuts:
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
    chosen = np.flatnonzero(limited[kept])
    named = [labels[i] for i in kept[chosen]]
    at_high, at_low = (
        Constraints.alike(cut, Relation.NONNEGATIVE, named, redundant=True)
        for cut in identities.cuts(chosen, buses.vmax)
    )
    # Under a rating or a fixed power, the cut at the high voltage implies the other.
    varies = (low < high).any(axis=0)[chosen] & (kept[chosen] >= 2 * len(branches))
    constraints = Constraints.concatenate([at_high, at_low[varies]])
    return CurrentCuts(identities, kept, chosen, chosen[varies], constraints)
