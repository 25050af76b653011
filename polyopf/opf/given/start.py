"""A dispatch that a solve starts from, and how it compares with the answer."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from polyopf.opf.components.state import Component
from polyopf.opf.components.stated import Stated
from polyopf.opf.given.checking import DispatchCheck, judged
from polyopf.opf.given.reading import Source
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.controls import Positions
from polyopf.opf.grid.operation import on_whole_grid, operated
from polyopf.opf.result import OpfResult


@dataclass(frozen=True, eq=False)
class Start:
    """The user's dispatch on the full grid, and the verdict on it."""

    dispatch: Dispatch
    check: DispatchCheck

    @staticmethod
    def read(source: Any, grid: Grid, added: Sequence[Component] = ()) -> Start:
        """The start in anything that `opf.check` takes as a dispatch.

        The variables of `added` components have their values from a result, or are nearest to 0.
        Controls stand where a result or a solved case has them, and else as in the case.
        """
        given = Source.of(source)
        fixed = grid
        positions = None
        if grid.controls:
            network = grid.given or grid.network
            positions = Positions.of(network).moved(*given.positions(network, grid.controls))
            fixed = operated(grid, replace(grid.start, positions=positions))[0]
        point, dispatch = given.read(fixed.network, fixed)
        if not (added or positions):
            return Start(dispatch, judged(fixed.network, fixed, point, dispatch, unit=""))
        if positions:
            dispatch = replace(on_whole_grid(grid, fixed, dispatch), positions=positions)
        stated = Stated.of(grid, added)
        if isinstance(source, OpfResult) and (found := source._outcome.dispatch):
            dispatch = replace(dispatch, variables=found.variables)
        dispatch = stated.dispatch(stated.state.point(dispatch), turned=False)
        if positions:  # the problem's variables may not tell angles, nor positions out of range
            dispatch = replace(dispatch, voltage=point.dispatch(fixed).voltage, positions=positions)
        check = judged(fixed.network, fixed, point, operated(grid, dispatch)[1], unit="")
        value, worst = stated.judge(dispatch)
        worst = min(worst, sys.float_info.max)  # a ring in a radial study has no measure
        violations = check.violations
        if worst > max(check.max_violation, check.tolerance):
            what = "a control's range, or a row" if positions else "a row"
            own = {"constraint": f"{what} that the model added", "by": worst, "unit": "pu"}
            violations = [own, *violations]
        check = replace(
            check,
            feasible=worst <= check.tolerance,
            cost=-value if stated.state.maximize else value,
            max_violation=worst,
            violations=violations,
        )
        return Start(dispatch, check)

    def beside(self, result: OpfResult) -> OpfResult:
        """The result with its field `start`, and with the warnings about this dispatch."""
        check = self.check
        assert check.cost is not None
        start = {
            "feasible": check.feasible,
            "cost": check.cost,
            "excess_cost": None if result.cost is None else check.cost - result.cost,
            "max_violation": check.max_violation,
            "worst": check.violations[0] if check.violations else None,
        }
        own = [f"the start: {each}" for each in check.warnings if each not in result.warnings]
        return replace(result, start=start, warnings=[*result.warnings, *own])
