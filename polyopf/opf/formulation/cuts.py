"""Inequalities that every feasible dispatch meets, and a first-order relaxation need not.

A loose relaxation burns power in currents that no voltage could drive. But a power
`P + jQ = V conj(I)` has `|V|^2 |I|^2 = P^2 + Q^2`, so limits on it limit the current. This holds
at each terminal: both ends of each branch, and each bus with what it injects.
"""

from dataclasses import replace

import numpy as np

from polyopf.model import Constraints, Polynomials, Problem, Relation, letters
from polyopf.model import monomials as mono
from polyopf.model.identities import Identities
from polyopf.opf.components.branches import FLOWS
from polyopf.opf.components.buses import BALANCES
from polyopf.opf.formulation.problem import Formulation
from polyopf.proofs.lemmas.cuts import Cuts
from polyopf.proofs.lemmas.derivation import Derivation
from polyopf.proofs.lemmas.prover import Row, Term
from polyopf.reductions.ranges import value_ranges
from polyopf.reductions.reduction import Reduction


def with_all_cuts(formulation: Formulation) -> Problem:
    """The formulation's problem with the cuts on currents."""
    return CurrentCuts(formulation).problem


class CurrentCuts(Reduction):
    """Adds the cuts to a formulation's problem, and the identities that bound tightening uses.

    Terminals count the branches' from ends, then their to ends, then the buses. With a mask of the
    buses, the `cuts` are `only_at` those, and at no branch.
    """

    def __init__(self, formulation: Formulation, only_at: np.ndarray | None = None) -> None:
        state = formulation.stated.state
        given = formulation.problem
        buses = formulation.grid.buses
        branches = formulation.grid.branches
        power = Polynomials.concatenate([*formulation.flows, formulation.injection])
        # A switched branch's flow is no product of voltages. This one is, closed or open. It has no
        # limit, but lets bound tightening work on the branch's two voltages.
        is_switched = np.isin(branches.row, list(formulation.grid.controls.switched))
        if (switched := np.flatnonzero(is_switched)).size:
            near, far = (formulation.voltage[ends] for ends in branches.ends[switched].T)
            kept_terms = ~np.isin(power.row, switched)
            power = power.filtered(kept_terms) + (near * (near - far).conj()).summed(
                switched, power.count
            )
        own, is_product = _voltage_variables(power)
        variables = given.variables
        rating = np.concatenate([branches.rating, branches.rating, np.full(len(buses), np.inf)])
        rating[switched] = np.inf
        ids = [*state.branches.ids(FLOWS[0]), *state.branches.ids(FLOWS[1])]
        ids += state.buses.ids(BALANCES[0])
        labels = state.branches.labels("current at from end")
        labels += state.branches.labels("current at to end") + state.buses.labels("current")

        # Both have shape (2, terminals), for P and for Q.
        low = np.tile(-rating, (2, 1))
        high = np.tile(rating, (2, 1))
        self._first_bus = 2 * len(branches)
        for part, supply in enumerate((state.supply.real, state.supply.imag)):
            ends = value_ranges(supply, formulation.stated.problem.variables)
            low[part, self._first_bus :], high[part, self._first_bus :] = ends
        sizes = np.where(given.variables.is_complex, given.variables.upper, 0)
        reach = 2 * abs(power)(sizes)  # far above any power, where the case gives no limit
        wanted = True if only_at is None else np.pad(only_at, (self._first_bus, 0))
        kept = np.flatnonzero(is_product & (variables.lower[own] > 0) & np.isfinite(reach) & wanted)
        self._terminals = kept
        self._ids = [ids[k] for k in kept.tolist()]
        self._is_limit = np.array([-low < reach, high < reach])[:, :, kept]
        low = np.maximum(low, -reach)[:, kept]
        high = np.minimum(high, reach)[:, kept]

        power = power[kept]
        count = len(kept)
        # Each term of a power is V conj(V_j): without V, they are the conjugate current.
        conjugates = power.monomials * letters.is_conjugate(power.monomials)
        current = replace(power, monomials=mono.trim(np.sort(conjugates, axis=1)))
        voltages, place = np.unique(own[kept], return_inverse=True)
        voltage = variables.polynomials[voltages]
        identities = Identities(
            factors=Polynomials.concatenate([power.real, power.imag, voltage * voltage.conj()]),
            low=np.append(low, variables.lower[voltages] ** 2),
            high=np.append(high, variables.upper[voltages] ** 2),
            products=current * current.conj(),
            members=np.column_stack([2 * count + place, *np.arange(2 * count).reshape(2, -1)]),
            most=rating[kept] ** 2,
            roots=current,
        )
        self._high = np.flatnonzero(self._is_limit.all(axis=(0, 1)))
        # Under a rating or a fixed power, the cut at the high voltage implies the other.
        varies = ((low < high).any(axis=0) & (kept >= self._first_bus))[self._high]
        self._low = self._high[varies]
        named = [labels[k] for k in kept[self._high].tolist()]
        at_high, at_low = (
            Constraints.alike(
                cut,
                Relation.NONNEGATIVE,
                named,
                redundant=True,
                ids=[(self._ids[k], side) for k in self._high.tolist()],
            )
            for cut, side in zip(identities.cuts(self._high, sizes), ("high", "low"), strict=True)
        )
        self.cuts = Constraints.concatenate([at_high, at_low[varies]])
        problem = replace(given.with_constraints(self.cuts), identities=identities)
        source = np.append(np.arange(len(given.constraints)), np.full(len(self.cuts), -1))
        super().__init__(given, problem, source)

    def derivation(self, known: Derivation) -> Derivation:
        """A branch's limits are its rating, and a bus's come from its balances."""
        stated = known.stated
        is_branch = (self._terminals < self._first_bus).tolist()
        discs = [stated.get(i._replace(side="max")) for i in self._ids]

        def limit(factor: int, upper: bool) -> list[Term]:
            part, k = divmod(factor, len(self._ids))
            if part >= 2 or not self._is_limit[int(upper), part, k]:
                return []  # the voltages' ranges give the limit
            sign = -1 if upper else 1
            if is_branch[k]:
                return [[1, {"norm": discs[k], "weights": [1, sign * (1 - part), sign * part]}]]
            return [Row(stated[self._ids[k]._replace(quantity=BALANCES[part])]).times(sign)]

        known = replace(known, limit=limit, discs=discs)
        cuts = Cuts(known, self.problem.identities, {})
        return known.changed(self.problem, cuts.rows(self.cuts.polynomials, self._high, self._low))


def _voltage_variables(powers: Polynomials) -> tuple[np.ndarray, np.ndarray]:
    """The variable `V` of each power, and whether the power is `V` times conjugate voltages.

    It is not at a switch, nor at a bus with a shunt or a transformer that moves.
    """
    words = powers.monomials
    is_plain = letters.is_complex(words) & ~letters.is_conjugate(words)
    fits = (is_plain.sum(axis=1) == 1) & (letters.is_conjugate(words).sum(axis=1) == 1)
    fits &= mono.degrees(words) == 2
    letter = (words * is_plain).max(axis=1, initial=0)
    own = powers.largest(letter)
    is_odd = powers.largest(~fits | (letter != own[powers.row]))
    return np.maximum(letters.variable(own), 0), ~is_odd & (own > 0)
