"""Optimal power flow as the problem that is relaxed: the stated one, after a chain of reductions.

Most outputs are eliminated by their bus's balance, which leaves a problem in the complex voltages.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from polyopf.errors import InputError
from polyopf.model import Groups, Kind, Polynomials, Problem
from polyopf.opf.components.buses import BALANCES
from polyopf.opf.components.state import Component, State
from polyopf.opf.components.stated import Stated
from polyopf.opf.grid import Dispatch, Grid
from polyopf.reductions.pooling import pool_variables
from polyopf.reductions.ranges import bound_variables, drop_implied, project_equalities
from polyopf.reductions.reduction import Chain
from polyopf.reductions.substitution import eliminate_variables, fix_variables


def formulate(grid: Grid, added: Sequence[Component] = ()) -> Formulation:
    """The formulation of a grid with its standard components, and with any that are `added`."""
    refuse_zero_impedance(grid)
    stated = Stated.of(grid, added)
    local = local_chain(stated)
    state = stated.state
    is_output = _holds(local.polynomials(state.output), local.problem)
    relaxed = Chain(local.problem).then(
        # The branch flow model's own bounds on currents are those of short circuits.
        partial(bound_variables, beyond=0) if grid.branch_flow else bound_variables,
        lambda problem: eliminate_variables(problem, is_output, _balances(state, problem)),
        lambda problem: project_equalities(problem, _balances(state, problem)),
        drop_implied,
    )
    return Formulation(stated, local, relaxed)


def local_chain(stated: Stated) -> Chain:
    """The reductions that also suit a local solve: they leave each row as sparse as it is."""
    fixed = Chain(stated.problem).then(fix_variables)
    is_output = _holds(fixed.polynomials(stated.state.output), fixed.problem)
    return fixed.then(lambda problem: pool_variables(problem, is_output), drop_implied)


def _holds(stack: Polynomials, problem: Problem) -> np.ndarray:
    """A mask of the problem's variables that some polynomials hold."""
    count = len(problem.variables)
    return np.isin(np.arange(count), stack.support(count).indices)


def _balances(state: State, problem: Problem) -> np.ndarray:
    """The numbers of those balances of power that a problem has."""
    found = problem.constraints.find([i for name in BALANCES for i in state.buses.ids(name)])
    return found[found >= 0]


def refuse_zero_impedance(grid: Grid) -> None:
    """Raise an `InputError` that names the first branch without an impedance, if there is one."""
    branches = grid.branches
    if (shorted := branches.impedance == 0).any():
        start, end = grid.buses.id[branches.ends[shorted.argmax()]]
        first = grid.origin.label("branch", branches.row[shorted.argmax()])
        raise InputError(
            f"{grid.name}: {first}: zero impedance; "
            f"give it one, or join its buses with --merge (it runs from bus {start} to {end})"
        )


@dataclass(frozen=True, eq=False)
class Formulation:
    """A grid's `problem`, and the ways between its points and dispatches.

    The chain `local` leads from the `stated` problem to that of local solves, and `relaxed` leads
    on from there to `problem`. Quantities are per unit, in the variables of `problem`.
    """

    stated: Stated
    local: Chain
    relaxed: Chain

    @property
    def grid(self) -> Grid:
        return self.stated.state.grid

    @property
    def problem(self) -> Problem:
        return self.relaxed.problem

    @cached_property
    def chain(self) -> Chain:
        """All reductions, from the stated problem to `problem`."""
        return Chain(self.local.given, (*self.local.links, *self.relaxed.links))

    @cached_property
    def voltage(self) -> Polynomials:
        """The complex voltage of each bus."""
        return self.chain.polynomials(self.stated.state.voltage)

    @cached_property
    def injection(self) -> Polynomials:
        """The complex power that leaves each bus for its branches and its shunt."""
        return self.chain.polynomials(self.stated.state.injection)

    @cached_property
    def flows(self) -> tuple[Polynomials, Polynomials]:
        """The complex power into each branch at its from end, and at its to end."""
        state = self.stated.state
        return self.chain.polynomials(state.at_from), self.chain.polynomials(state.at_to)

    @cached_property
    def groups(self) -> Groups:
        """One group for each bus, with its P and Q injections.

        A real variable that is in products can be loose at rank-one voltages. If the equalities of
        just one bus hold it, its square is watched in that bus's group.
        """
        problem = self.problem
        buses = self.stated.state.buses
        watched = [self.injection.real, self.injection.imag]
        owners = [np.arange(len(buses))] * 2
        if (is_real := problem.variables.kind == Kind.REAL).any():
            ids = [i for quantity in (*BALANCES, "magnitude") for i in buses.ids(quantity)]
            rows = problem.constraints.find(ids)
            held = problem.constraints[rows[rows >= 0]].support(len(is_real)).tocoo()
            bus = np.flatnonzero(rows >= 0)[held.row] % len(buses)
            variable, bus = np.unique([held.col, bus], axis=1)
            own = is_real[variable] & (np.bincount(variable)[variable] == 1)
            chosen = problem.variables.polynomials[variable[own]]
            watched.append(chosen * chosen)
            owners.append(bus[own])
        labels = tuple(map(str, self.grid.buses.id.tolist()))
        return Groups(labels, Polynomials.concatenate(watched), np.concatenate(owners))

    @property
    def start(self) -> np.ndarray:
        """The point of the file's voltages and outputs."""
        return self.point(self.grid.start)

    def point(self, dispatch: Dispatch) -> np.ndarray:
        """The point of `problem` at a dispatch."""
        return self.chain.point(self.stated.state.point(dispatch))

    def dispatch(self, point: np.ndarray) -> Dispatch:
        """The dispatch at a point, with each island turned to its reference's angle."""
        return self.stated.dispatch(self.chain.original_point(point.astype(complex)))

    def multipliers(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A weight for each polynomial of the stated constraints, in the Lagrangian at a point.

        `weights` are those of a local solution, on `problem.polynomials`.
        """
        stated = self.chain.original_weights(point.astype(complex), np.real(weights))
        return stated[1 + self.problem.squares.count :]

    def prices(self, multipliers: np.ndarray) -> np.ndarray:
        """At each bus: what a MW of load adds to the objective, plus j times what a MVAr does."""
        constraints = self.stated.problem.constraints
        buses = self.stated.state.buses
        p, q = (multipliers[constraints.starts[constraints.find(buses.ids(x))]] for x in BALANCES)
        return (p + 1j * q) / self.grid.base_mva

    @property
    def reactive_generation(self) -> Polynomials:
        """The total reactive output of all units in MVAr: one polynomial."""
        at = np.unique(self.grid.units.bus)
        generation = self.injection[at] + self.grid.buses.load[at]
        return generation.summed().imag * self.grid.base_mva

    def line_losses(self, branches: np.ndarray) -> tuple[Polynomials, Polynomials]:
        """The MW and the MVAr lost in each of these branches, which index `grid.branches`."""
        at_from, at_to = self.flows
        loss = (at_from[branches] + at_to[branches]) * self.grid.base_mva
        return loss.real, loss.imag
