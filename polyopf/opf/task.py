"""What the engine needs to know of a grid. Points are judged by the network's own equations."""

from dataclasses import replace
from functools import partial

import numpy as np

from polyopf.model import Polynomials
from polyopf.opf.formulation import Formulation
from polyopf.opf.formulation.cuts import with_all_cuts
from polyopf.opf.formulation.local import FORMS, GridSolver
from polyopf.opf.formulation.merit_order import merit_order
from polyopf.opf.grid import Grid
from polyopf.options import OpfOptions
from polyopf.search.task import Task

_USUAL_MISMATCH_MVA = 1.0  # the paper's
# That is more than the whole load of a feeder's bus. So under this total load, the default is a
# share of the average load: the share that 1 MVA is on the IEEE networks.
_FEEDER_MVA = 100.0
_FEEDER_MISMATCH_SHARE = 0.02


def grid_task(formulation: Formulation, options: OpfOptions, cuts: bool = False) -> Task:
    """It starts from the file's operating point, and from a flat one."""
    grid, given = formulation.grid, formulation.start
    voltage = np.clip(1, grid.buses.vmin, grid.buses.vmax).astype(complex)
    flat = formulation.point(replace(grid.start, voltage=voltage))

    def judge(point: np.ndarray) -> tuple[float, float]:
        return formulation.stated.judge(formulation.dispatch(point))

    def penalty(cost: float) -> Polynomials:
        return formulation.reactive_generation * average_price(grid, cost)

    return Task(
        formulation.problem,
        judge,
        local_solvers=[GridSolver(formulation, form) for form in FORMS],
        starts=[given] if np.array_equal(given, flat) else [given, flat],
        certificates=lambda: (("merit order", each) for each in merit_order(formulation)),
        with_cuts=partial(with_all_cuts, formulation) if cuts else None,
        groups=formulation.groups,
        mismatch=mismatch_mva(grid, options) / grid.base_mva,
        raise_count=options.raise_count,
        penalty=penalty,
    )


def mismatch_mva(grid: Grid, options: OpfOptions) -> float:
    """The option `mismatch`, or its default for this grid."""
    if options.mismatch is not None:
        return options.mismatch
    loads = np.abs(grid.buses.load[grid.buses.load != 0]) * grid.base_mva
    if not 0 < loads.sum() < _FEEDER_MVA:
        return _USUAL_MISMATCH_MVA
    return float(f"{min(_FEEDER_MISMATCH_SHARE * loads.mean(), _USUAL_MISMATCH_MVA):.1g}")


def average_price(grid: Grid, cost: float) -> float:
    """$/MWh, at a total cost; 1 where that says nothing."""
    demand = np.abs(grid.buses.load.real).sum() * grid.base_mva
    return float(abs(cost) / demand) if demand and cost and np.isfinite(cost) else 1.0
