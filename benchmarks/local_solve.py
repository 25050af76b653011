"""Local solves of PGLib cases: polyopf's own method beside Ipopt, and beside the published cost.

    python benchmarks/local_solve.py [--alone] CASE ...

Both start from the file's operating point, and their CPU seconds include building derivatives.
With `--alone`, Ipopt is not run. A case that the own method leaves to Ipopt is marked.
"""

import sys
import time
from unittest.mock import patch

from baseline import published
from commands import header, number, row

from polyopf.backends.schur.native.loading import LOADER
from polyopf.deadline import Deadline
from polyopf.opf import load_network
from polyopf.opf.formulation import Formulation, formulate
from polyopf.opf.formulation.local import GridSolver
from polyopf.opf.grid import Grid
from polyopf.opf.grid.merging import merge
from polyopf.search.primal.nlpsol import Nlpsol
from polyopf.search.task import LocalSolution


def timed(formulation: Formulation) -> tuple[LocalSolution, float]:
    began = time.process_time()
    end = GridSolver(formulation, "polar")(formulation.start, False, Deadline())
    return end, time.process_time() - began


def by_ipopt(formulation: Formulation) -> tuple[LocalSolution, float]:
    with patch("polyopf.search.primal.ipopt.ready_kernels", return_value=None):
        return timed(formulation)


def ipopt(case: str, objective: str = "cost", threshold: float = 0.0) -> float:
    """The peer for a proof: the seconds of one Ipopt solve of the same problem."""
    return by_ipopt(formulate(merge(Grid.of(load_network(case), objective), threshold).grid))[1]


def compare(cases: list[str], alone: bool) -> None:
    LOADER.wait(Deadline())
    costs = {name: cost for name, _, cost, _ in published()}
    columns = "cost", "iterations", "s"
    theirs = () if alone else (f"Ipopt's {column}" for column in columns)
    header("Local solves", "case", "published", *columns, *theirs)
    for case in cases:
        formulation = formulate(Grid.of(load_network(case)))
        with patch.object(Nlpsol, "__call__", autospec=True, side_effect=Nlpsol.__call__) as spy:
            runs = [timed(formulation)]
        runs += [] if alone else [by_ipopt(formulation)]
        cells = []
        for end, seconds in runs:
            cost = formulation.problem.value(end.point) if end.converged else None
            cells += [number(cost), str(end.iterations), number(seconds, ".1f")]
        name = case.removeprefix("pglib_opf_") + " (left to Ipopt)" * spy.called
        row(name, number(costs.get(case), ".5g"), *cells)


if __name__ == "__main__":
    compare([word for word in sys.argv[1:] if word != "--alone"], "--alone" in sys.argv)
