"""A dispatch that a solve starts from, and how it compares with the answer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from polyopf.opf.given.checking import DispatchCheck, judged
from polyopf.opf.given.reading import read_dispatch
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.network import Network
from polyopf.opf.result import OpfResult


@dataclass(frozen=True, eq=False)
class Start:
    """The user's dispatch on the full grid, and the verdict on it."""

    dispatch: Dispatch
    check: DispatchCheck

    @staticmethod
    def read(source: Any, network: Network, grid: Grid) -> Start:
        """The start in anything that `opf.check` takes as a dispatch."""
        point, dispatch = read_dispatch(source, network, grid)
        return Start(dispatch, judged(network, grid, point, dispatch, unit=""))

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
