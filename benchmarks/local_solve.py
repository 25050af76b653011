"""The peer for a proof: one Ipopt solve of the same problem, from the file's operating point."""

import time

from polyopf.deadline import Deadline
from polyopf.opf import load_network
from polyopf.opf.formulation import formulate
from polyopf.opf.formulation.local import GridSolver
from polyopf.opf.grid import Grid
from polyopf.opf.grid.merging import merge


def ipopt(case: str, objective: str = "cost", threshold: float = 0.0) -> float:
    """Seconds to build the derivatives and solve."""
    formulation = formulate(merge(Grid.of(load_network(case), objective), threshold).grid)
    began = time.perf_counter()
    GridSolver(formulation, "polar")(formulation.start, False, Deadline())
    return time.perf_counter() - began
