"""A search on a grid: points are judged by the network's own equations."""

from __future__ import annotations

import numpy as np

from polyopf.deadline import Deadline
from polyopf.opf.formulation import Formulation, formulate
from polyopf.opf.formulation.angles import narrowed
from polyopf.opf.grid import Dispatch, check
from polyopf.options import OpfOptions
from polyopf.search.core import Search, Timings
from polyopf.search.dual.selective import Selection


class GridSearch(Search):
    def __init__(
        self, formulation: Formulation, options: OpfOptions, deadline: Deadline, timings: Timings
    ) -> None:
        super().__init__(formulation.problem, options, deadline, self._judged, timings)
        self.formulation, self.settings = formulation, options
        tolerance = options.mismatch / formulation.grid.base_mva
        self.selection = Selection(formulation.groups, tolerance, options.raise_count)
        self._narrowed: GridSearch | None = None

    def _judged(self, point: np.ndarray) -> tuple[float, float]:
        grid, dispatch = self.formulation.grid, self.formulation.dispatch(point)
        return check.cost(grid, dispatch), check.violation(grid, dispatch)[0]

    @property
    def starts(self) -> list[np.ndarray]:
        """The file's operating point, and a flat one."""
        given = self.formulation.grid.start
        buses = self.formulation.grid.buses
        flat = np.clip(1, buses.vmin, buses.vmax).astype(complex)
        return [self.formulation.start, self.formulation.point(Dispatch(flat, given.output))]

    @property
    def dispatch(self) -> Dispatch | None:
        return None if self.point is None else self.formulation.dispatch(self.point)

    @property
    def prices(self) -> np.ndarray | None:
        if self._narrowed is not None and self._narrowed.point is self.point:
            return self._narrowed.prices
        return None if self.weights is None else self.formulation.prices(self.weights)

    def refine(
        self, start: np.ndarray, near: bool = True, deadline: Deadline | None = None
    ) -> np.ndarray:
        """The polynomials only relax an angle range over 180 degrees: if one breaks, narrow it."""
        end = super().refine(start, near, deadline)
        with np.errstate(all="ignore"):
            grid = narrowed(self.formulation.grid, self.formulation.dispatch(end))
        if grid is None:
            return end
        inner = GridSearch(formulate(grid), self.settings, self.deadline, self.timings)
        end = inner.refine(end, False, deadline)
        if inner.point is not None and self.offer_point(inner.point) and self.point is inner.point:
            self._narrowed = inner
        return end
