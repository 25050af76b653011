"""A dispatch that a solve starts from, and how it compares with the answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from polyopf.opf.components.state import Component
from polyopf.opf.components.stated import Stated
from polyopf.opf.given.checking import DispatchCheck, judged
from polyopf.opf.given.reading import read_dispatch
from polyopf.opf.grid import Dispatch, Grid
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
        """
        network = grid.network
        point, dispatch = read_dispatch(source, network, grid)
        if not added:
            return Start(dispatch, judged(network, grid, point, dispatch, unit=""))
        stated = Stated.of(grid, added)
        if isinstance(source, OpfResult) and (found := source._outcome.dispatch):
            dispatch = replace(dispatch, variables=found.variables)
        dispatch = stated.dispatch(stated.state.point(dispatch), turned=False)
        check = judged(network, grid, point, dispatch, unit="")
        value, worst = stated.judge(dispatch)
        violations = check.violations
        if worst > max(check.max_violation, check.tolerance):
            own = {"constraint": "a row that the model added", "by": worst, "unit": "pu"}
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
