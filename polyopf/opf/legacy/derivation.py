"""Derive the formulation that is relaxed from the exact statement. Nothing here is trusted.

The statement has a variable for each output. The formulation pools some and eliminates others, so
each of its rows is a sum of stated ones, less multiples of the equalities that take those out.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from math import sqrt

import numpy as np

from polyopf.certify import checker as exact
from polyopf.model import Problem, Relation
from polyopf.model.exact import Terms, rounded, terms_of
from polyopf.opf.legacy.cuts import CurrentCuts
from polyopf.opf.legacy.formulation import Formulation
from polyopf.opf.legacy.objective import squared_outputs
from polyopf.opf.legacy.pools import PROPAGATION_ROUNDS, balances
from polyopf.opf.legacy.statement import CaseStatement
from polyopf.proofs.lemmas.cuts import Cuts
from polyopf.proofs.lemmas.derivation import Derivation, Goal, with_letters
from polyopf.proofs.lemmas.prover import Prover, Row, Term, Unproven, polynomial, squared

_SAME = 1e-9  # of a limit: what rounding may have changed


def derivation(
    statement: CaseStatement,
    formulation: Formulation,
    cuts: CurrentCuts | None,
    problem: Problem,
    prover: Prover,
) -> Derivation:
    """`problem` is the formulation's, perhaps with the `cuts`."""
    outputs = _Outputs(statement, formulation, prover)
    rows = _Rows(outputs, problem)
    cost, definition = prover.define(statement.objective)
    goal = outputs.goal(cost, definition)
    derived = [
        partial(prover.once, ("row", i), partial(rows.derive, i))
        for i in range(len(problem.constraints))
    ]
    known = Derivation(prover, problem, outputs.variables, derived, definition, goal)
    if cuts is None:
        return known
    limits = _Limits(outputs, cuts)
    known = replace(known, limit=limits.terms, discs=limits.discs)
    first = len(formulation.problem.constraints)
    proven = Cuts(known, cuts.identities, {}).rows(
        cuts.constraints.polynomials, cuts.high, cuts.low
    )
    derived[first : first + len(proven)] = proven  # type: ignore[assignment]
    return known


class _Outputs:
    """The formulation's variables and their ranges, and the equalities that remove the others."""

    def __init__(self, statement: CaseStatement, formulation: Formulation, prover: Prover) -> None:
        self.statement, self.formulation, self.prover = statement, formulation, prover
        self.stated = {label: Row(line) for line, label in enumerate(statement.labels)}
        grid, pools, epigraphs = formulation.grid, formulation.pools, formulation.epigraphs
        self.labels, letters = grid.units.output_labels(), statement.outputs
        self.balances = [
            f"bus {number} {part}" for part in "PQ" for number in grid.buses.id.tolist()
        ]
        self.at_balance: list[list[int]] = [[] for _ in self.balances]
        for output, balance in enumerate(balances(grid).tolist()):
            self.at_balance[balance].append(output)
        fixed = zip(letters, map(self.stated.get, self.labels), strict=True)
        self._pivots = {letter: row for letter, row in fixed if row is not None}
        self._totals, own = [letters[first] for first in pools.first], list(statement.voltages)
        for pool in range(len(pools)):
            if not pools.is_variable[pool]:
                balance = self.balances[pools.balance[pool]]
                self._pivots[self._totals[pool]] = self.stated[f"{balance} balance"]
                continue
            if len(members := pools.members[pools.pool == pool].tolist()) > 1:
                total, definition = prover.define({(letters[k],): 1 for k in members})
                self._pivots[self._totals[pool]], self._totals[pool] = definition, total
                self._bound(total, [definition])
            own.append(self._totals[pool])
        self._propagate()
        named = {name: 4 * k for k, (name, _) in enumerate(statement.variables, 1)}
        self.lines: dict[str, list[Row]] = {}
        for curve in grid.costs.curves:
            label = f"{self.labels[curve.output]} cost"
            pieces = (f"{label} line {k} min" for k in range(1, len(curve.power)))
            self.lines[label] = [self.stated[piece] for piece in pieces if piece in self.stated]
            self._bound(named[label], [*self.lines[label], self.stated[f"{label} ceiling"]])
        for curve, centre, scale in zip(
            epigraphs.curves, epigraphs.centre, epigraphs.scale, strict=True
        ):
            cost = named[f"{self.labels[curve.output]} cost"]
            value: Terms = {(cost,): 1 / Fraction(scale), (): -Fraction(centre) / Fraction(scale)}
            letter, self._pivots[cost] = prover.define(value)
            self._bound(letter, [self._pivots[cost]])
            own.append(letter)
        self.variables = np.array(own) // 4 - 1

    def _bound(self, letter: int, rows: list[Row]) -> None:
        """The bounds that linear rows give one variable."""
        for row in rows:
            slope = Fraction(self.prover.terms(row).get((letter,), 0))
            is_zero = self.prover.checker.lines[row.line].relation == "zero"
            for sign in (1, -1):
                if slope and (is_zero or sign * slope > 0):
                    with suppress(Unproven):
                        self.prover.derive({(letter,): sign}, [row.times(sign / slope)])
        self.prover.check_ranges((letter,))

    def _propagate(self) -> None:
        """Tighten the pools whose ranges count, by the network and by the couplings."""
        grid, pools = self.formulation.grid, self.formulation.pools
        variables = self.formulation.problem.variables
        first = len(grid.buses)
        lower, upper = pools.lower.copy(), pools.upper.copy()
        lower[pools.is_variable] = variables.lower[first:][: pools.is_variable.sum()]
        upper[pools.is_variable] = variables.upper[first:][: pools.is_variable.sum()]
        loose = (lower > pools.lower) | (upper < pools.upper) | np.isinf(upper - lower)
        coupled = np.isin(pools.first, grid.couplings.matrix.indices)
        counts = pools.is_variable | coupled | ~grid.costs.is_linear[pools.first]
        if not (loose & counts).any():
            return
        chosen = np.flatnonzero(counts & (loose | coupled)).tolist()
        rows = {pool: [self.balance(pool)] for pool in chosen}
        for i, label in enumerate(grid.couplings.labels):
            row = self.stated.get(label) or self.stated[f"{label} max"]
            for pool in np.flatnonzero(
                np.isin(pools.first, grid.couplings.matrix[[i]].indices)
            ).tolist():
                rows[pool].append(row)
        for _ in range(PROPAGATION_ROUNDS):
            for pool, own in rows.items():
                self._bound(self._totals[pool], own)

    def balance(self, pool: int) -> Row:
        pools = self.formulation.pools
        row = self.stated[f"{self.balances[pools.balance[pool]]} balance"]
        return self.row([row.times(1)]) if pools.is_variable[pool] else row

    def reduced(self, terms: list[Term]) -> list[Term]:
        """The terms, and those that leave their sum in the formulation's variables alone."""
        terms, summed = list(terms), self.prover.total(terms)
        while True:
            cofactors: dict[int, Terms] = {}
            for monomial, value in summed.items():
                for k, letter in enumerate(monomial):
                    if letter in self._pivots:
                        cofactors.setdefault(letter, {})[monomial[:k] + monomial[k + 1 :]] = value
                        break
            if not cofactors:
                return terms
            more = []
            for letter, cofactor in cofactors.items():
                row = self._pivots[letter]
                weight = -1 / Fraction(self.prover.terms(row)[letter,])
                if cofactor.keys() == {()}:
                    more.append(row.times(weight * cofactor[()]))
                else:
                    more.append(row.times(weight, polynomial(cofactor)))
            terms, summed = terms + more, exact.total([summed, self.prover.total(more)])

    def row(self, terms: list[Term]) -> Row:
        terms = self.reduced(terms)
        if len(terms) == 1 and len(terms[0]) == 2:
            return Row(terms[0][1], exact.number(terms[0][0]))
        return self.prover.summed(terms)

    def generation_limit(self, balance: int, upper: bool) -> list[Term] | None:
        """The limit of all outputs of a balance, on what the voltages say that it generates."""
        sign, terms = -1 if upper else 1, []
        for output in self.at_balance[balance]:
            label = self.labels[output]
            if label in self.stated:
                terms.append(self.stated[label].times(sign))
            elif row := self.stated.get(f"{label} {'max' if upper else 'min'}"):
                terms.append(row.times(1))
            else:
                return None
        return [*terms, self.stated[f"{self.balances[balance]} balance"].times(sign)]

    def goal(self, cost: int, definition: Row) -> Goal:
        """Each square gets a variable `s = r P`, with `r^2` just under the cost's coefficient."""
        terms, squares = [definition.times(-1)], []
        for output in np.flatnonzero(squared_outputs(self.formulation.grid)):
            p = self.statement.outputs[output]
            quadratic = self.statement.objective[p, p]
            root = Fraction(sqrt(quadratic))
            while root * root > quadratic:
                root = Fraction(np.nextafter(float(root), 0))
            letter, equality = self.prover.define({(p,): root})
            self._bound(letter, [equality])
            terms.append(
                equality.times(quadratic / root**2, polynomial({(p,): root, (letter,): 1}))
            )
            squares.append((letter, self.row([equality.times(-1)])))
        # The sum has `cost - objective`, with `s^2` for each square.
        return Goal({(cost,): 1}, [self.row(terms).times(1)], squares)


class _Rows:
    """The formulation's constraints, known by their labels."""

    def __init__(self, outputs: _Outputs, problem: Problem) -> None:
        self._outputs, self._constraints, self._prover = (
            outputs,
            problem.constraints,
            outputs.prover,
        )
        self._stack = with_letters(problem.constraints.polynomials, 4 * (outputs.variables + 1))
        grid = outputs.formulation.grid
        first, names = len(grid.buses), problem.variables.names
        self._variables = dict(zip(names[first:], outputs.variables[first:].tolist(), strict=True))
        self._balances = {name: k for k, name in enumerate(outputs.balances)}
        self._branches = {label: k for k, label in enumerate(grid.branches.labels())}

    def derive(self, constraint: int) -> Row:
        outputs, label = self._outputs, self._constraints.labels[constraint]
        if self._constraints.relation[constraint] == Relation.NORM:
            return outputs.stated[label]
        wanted = exact.folded(terms_of(self._stack, self._constraints.starts[constraint]))
        name, _, side = label.rpartition(" ")
        if label in self._balances:
            row = outputs.row([outputs.stated[f"{label} balance"].times(1)])
        elif name in self._balances:
            terms = outputs.generation_limit(self._balances[name], side == "max") or []
            row = self._prover.summed(terms)
        elif name in self._variables:
            return self._prover.derive(wanted, [], as_stated=True)
        elif label in outputs.stated:
            row = outputs.row([outputs.stated[label].times(1)])
        elif name.endswith(" cost piece"):
            row = outputs.row([self._line(name.removesuffix(" piece"), int(side)).times(1)])
        else:
            return self._prover.derive(wanted, self._angle_terms(label), as_stated=True)
        found = self._prover.terms(row)
        shared = [m for m in wanted if m and m in found]
        if not shared:
            return row
        largest = max(shared, key=lambda m: abs(rounded(wanted[m])))
        return Row(row.line, float(row.scale * wanted[largest] / found[largest]))

    def _line(self, label: str, piece: int) -> Row:
        """The stated line whose slope is nearest to that of a piece."""
        outputs = self._outputs
        output = outputs.labels.index(label.removesuffix(" cost"))
        curve = next(c for c in outputs.formulation.epigraphs.curves if c.output == output)
        slope, letter = np.unique(curve.slopes)[piece - 1], outputs.statement.outputs[output]

        def distance(row: Row) -> float:
            terms = self._prover.terms(row)
            return abs(rounded(Fraction(terms.get((letter,), 0), terms[max(terms)])) + slope)

        return min(outputs.lines[label], key=distance)

    def _angle_terms(self, label: str) -> list[Term]:
        """From `Re(W exp(-j middle)) >= cos(half) |Vf| |Vt|`, for a wide range."""
        outputs, grid = self._outputs, self._outputs.formulation.grid
        branch = label.partition(" angle")[0]
        if branch not in self._branches:
            return []
        k, arc = self._branches[branch], outputs.stated[f"{branch} angle range"]
        ends = grid.branches.ends[k].tolist()
        cosine = float(np.cos((grid.branches.angmax[k] - grid.branches.angmin[k]) / 2))
        names = [f"bus {number} magnitude" for number in grid.buses.id[ends].tolist()]
        terms = [arc.times(1 / outputs.statement.arc_scale(*ends))]
        first, second = (outputs.statement.magnitudes[bus] for bus in ends)
        gap = exact.total([{(first,): 1}, {(second,): -1}])
        terms += [[max(-cosine, 0.0) / 2, squared(gap)]] if gap else []
        return terms + [outputs.stated[name].times(min(cosine, 0.0) / 2) for name in names]


class _Limits:
    """Where the ranges of the identities' factors come from."""

    def __init__(self, outputs: _Outputs, cuts: CurrentCuts) -> None:
        self._outputs, self._cuts, branches = outputs, cuts, outputs.formulation.grid.branches
        flows = branches.labels(" flow at from end") + branches.labels(" flow at to end")
        rows = (outputs.stated.get(flows[k]) if k < len(flows) else None for k in cuts.terminal)
        self.discs = [row and row.line for row in rows]

    def terms(self, factor: int, upper: bool) -> list[Term]:
        """None are needed for a voltage, or for a power that only the voltages limit."""
        known, grid = self._cuts.identities, self._outputs.formulation.grid
        part, identity = divmod(factor, len(self._cuts.terminal))
        if part >= 2:
            return []
        end = float((known.high if upper else known.low)[factor])
        if (line := self.discs[identity]) is not None:
            weights = [1, 0, 0]
            weights[1 + part] = -1 if upper else 1
            is_rating = end * end >= known.most[identity] * (1 - _SAME)
            return [[1, {"norm": line, "weights": weights}]] * bool(is_rating)
        if (bus := self._cuts.terminal[identity] - 2 * len(grid.branches)) < 0:
            return []
        terms = self._outputs.generation_limit(int(bus + part * len(grid.buses)), upper) or []
        limit = self._outputs.prover.total(terms).get((), 0)
        return terms if limit <= (end if upper else -end) + _SAME * (1 + abs(end)) else []
