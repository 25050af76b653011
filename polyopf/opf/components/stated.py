"""A grid's problem in doubles as its components state it, before any reduction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polyopf.model import Problem
from polyopf.opf.components.finishing import problem_of
from polyopf.opf.components.standard import build
from polyopf.opf.components.state import Component, State
from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.opf.grid.operation import is_radial, operated


@dataclass(frozen=True, eq=False)
class Stated:
    """A finished `state`, its `problem`, and the components that were `added` to the case's own."""

    state: State
    problem: Problem
    added: Sequence[Component]

    @staticmethod
    def of(grid: Grid, added: Sequence[Component] = (), flows: bool = False) -> Stated:
        state = build(State(grid, flows=flows), added)
        return Stated(state, problem_of(state), added)

    @cached_property
    def numbers(self) -> dict[str, int]:
        """The number of each variable, by its name."""
        return {name: k for k, name in enumerate(self.problem.variables.names)}

    def dispatch(self, point: np.ndarray, turned: bool = True) -> Dispatch:
        """The dispatch at a point of the problem, with each island `turned` to its reference."""
        state = self.state
        grid = state.grid
        positions = None
        if grid.controls or grid.branch_flow:
            positions = grid.start_positions.moved()
            for read in state.readers:
                read(point, positions)
        voltage = state.voltage(point)
        if state.voltage_reader and positions:
            voltage = state.voltage_reader(point, positions)
        if turned:
            turn = grid.buses.va[grid.anchors] - np.angle(voltage[grid.anchors])
            voltage = voltage * np.exp(1j * turn)[grid.island]
        decisions = {name: float(point[self.numbers[name]].real) for name in state.decisions}
        output = state.output(point).astype(complex)
        return self.completed(Dispatch(voltage, output, decisions, positions=positions))

    def completed(self, dispatch: Dispatch) -> Dispatch:
        """A dispatch with the power that the added components inject at it."""
        if not len(self.state.injected.row):
            return dispatch
        return replace(dispatch, injected=self.state.injected(self.state.point(dispatch)))

    def judge(self, dispatch: Dispatch) -> tuple[float, float]:
        """The value of what is minimized at a dispatch, and the most by which it breaks a limit.

        The network's own equations give the cost and the violation, without the polynomials. Added
        components and controls are known by their rows, so then every row is evaluated too.
        """
        state = self.state
        grid = state.grid
        if not (self.added or grid.controls):
            return check.cost(grid, dispatch), check.violation(grid, dispatch)[0]
        with np.errstate(all="ignore"):
            point = state.point(dispatch)
            if (
                not np.isfinite(point).all()
                or (grid.positions(dispatch).tap[list(grid.controls.tap)] <= 0).any()
            ):
                return np.inf, np.inf
            fixed, running = operated(grid, dispatch)
            constraints = self.problem.constraints
            missed = -constraints.slacks(constraints.polynomials(point))[~constraints.redundant]
            whole = point[self.problem.integers].real
            violation = check.violation(fixed, running)[0]
            missed = np.concatenate([missed, np.abs(whole - np.round(whole)), [violation]])
            cost = check.cost(fixed, running) + state.transition_cost(point)[0].real
            value = state.objective(point)[0].real + state.cost_weight * cost
        if grid.controls.radial and not is_radial(fixed):
            return float(value), np.inf
        return float(value), float(np.nan_to_num(missed, nan=np.inf, posinf=np.inf).max())
