"""What the engine needs to know of a grid. Points are judged by the network's own equations."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from polyopf.deadline import Deadline
from polyopf.model import Polynomials
from polyopf.opf.formulation import Formulation, formulate
from polyopf.opf.formulation.angles import restricted
from polyopf.opf.formulation.cuts import with_all_cuts
from polyopf.opf.formulation.lifting import Lifted
from polyopf.opf.formulation.merit_order import merit_order
from polyopf.opf.grid import Dispatch, Grid, check
from polyopf.options import OpfOptions
from polyopf.search.task import NONE_FIXED, LocalSolution, LocalSolver, Task

_FORMS = {
    "polar": {"polar": True},
    "flows": {"polar": True, "careful": True},
    "rectangular": {"careful": True},
}


def grid_task(formulation: Formulation, options: OpfOptions, cuts: bool = False) -> Task:
    """It starts from the file's operating point, and from a flat one."""
    grid, given = formulation.grid, formulation.start
    voltage = np.clip(1, grid.buses.vmin, grid.buses.vmax).astype(complex)
    flat = formulation.point(Dispatch(voltage, grid.start.output))

    def judge(point: np.ndarray) -> tuple[float, float]:
        dispatch = formulation.dispatch(point)
        return check.cost(grid, dispatch), check.violation(grid, dispatch)[0]

    def penalty(cost: float) -> Polynomials:
        return formulation.reactive_generation * average_price(grid, cost)

    return Task(
        formulation.problem,
        judge,
        local_solvers=[GridSolver(formulation, form) for form in _FORMS],
        starts=[given] if np.array_equal(given, flat) else [given, flat],
        certificates=lambda: (("merit order", each) for each in merit_order(formulation)),
        with_cuts=partial(with_all_cuts, formulation) if cuts else None,
        groups=formulation.groups,
        mismatch=options.mismatch / grid.base_mva,
        raise_count=options.raise_count,
        penalty=penalty,
    )


def average_price(grid: Grid, cost: float) -> float:
    """$/MWh, at a total cost; 1 where that says nothing."""
    demand = np.abs(grid.buses.load.real).sum() * grid.base_mva
    return float(abs(cost) / demand) if demand and cost and np.isfinite(cost) else 1.0


class GridSolver:
    """Ipopt on one form: "polar", polar with a variable for each of the "flows", "rectangular"."""

    def __init__(self, formulation: Formulation, form: str) -> None:
        self._formulation, self._form = formulation, form

    def __call__(
        self, start: np.ndarray, near: bool, deadline: Deadline, fixed: np.ndarray = NONE_FIXED
    ) -> LocalSolution:
        """An angle range over 180 degrees is only relaxed: if one breaks, restrict it."""
        formulation = self._formulation
        end = self._solver(self._lifted.point(start, near), near, deadline, fixed)
        weights = (
            None if end.weights is None else end.weights[: formulation.problem.polynomials.count]
        )
        end = replace(end, point=end.point[: len(start)], weights=weights)
        with np.errstate(all="ignore"):
            grid = restricted(formulation.grid, formulation.dispatch(end.point))
        if grid is None or deadline.expired:
            return end
        return GridSolver(formulate(grid), self._form)(end.point, False, deadline, fixed)

    @cached_property
    def _lifted(self) -> Lifted:
        return Lifted.of(self._formulation, flows=self._form == "flows")

    @cached_property
    def _solver(self) -> LocalSolver:
        from polyopf.search.primal.ipopt import Ipopt  # CasADi is slow to import

        return Ipopt(self._lifted.problem, **_FORMS[self._form])
