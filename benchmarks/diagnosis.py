"""Time the diagnosis of overloaded cases, beside a local solve of each case as it is published.

    python benchmarks/diagnosis.py > diagnosis.csv

Both times are CPU seconds, and include building the problem. `resolved` says whether a fresh local
solve finds a dispatch once the limits are relaxed. The exit code is 1 if a target is missed.
"""

import csv
import sys
import time
from dataclasses import replace

from polyopf.deadline import Deadline
from polyopf.model.tolerances import FEASIBILITY
from polyopf.opf import Network, load_network
from polyopf.opf.diagnosis.changes import relaxed
from polyopf.opf.diagnosis.method import diagnose
from polyopf.opf.formulation import formulate
from polyopf.opf.grid import Grid
from polyopf.opf.network.columns import Branch, Bus
from polyopf.opf.task import grid_task
from polyopf.options import OpfOptions

MOST_LOCAL_SOLVES = 5.0
CHANGES = {
    "active load": ("bus", [Bus.PD]),
    "load": ("bus", [Bus.PD, Bus.QD]),
    "ratings": ("branch", [Branch.RATE_A]),
}
CASES = [
    ("case118", "active load", 2.6),
    ("pglib_opf_case2000_goc", "load", 1.4),
    ("pglib_opf_case2000_goc", "ratings", 0.6),
    ("case_ACTIVSg2000", "load", 1.25),
    ("case2383wp", "load", 1.1),
]


def solves_locally(network: Network) -> bool:
    task = grid_task(formulate(Grid.of(network)), OpfOptions())
    end = task.local_solvers[0](task.starts[0], False, Deadline())
    return task.judge(end.point)[1] <= FEASIBILITY


def main() -> int:
    solves_locally(load_network("case9"))  # loads Ipopt, and derives the equations
    rows, missed = csv.writer(sys.stdout), False
    rows.writerow(["case", "change", "factor", "limits", "seconds", "local", "ratio", "resolved"])
    for name, change, factor in CASES:
        published, (table, columns) = load_network(name), CHANGES[change]
        values = getattr(published, table).copy()
        values[:, columns] *= factor
        network = replace(published, **{table: values})
        began = time.process_time()
        solves_locally(published)
        local = time.process_time() - began
        found = diagnose(Grid.of(network, "loss"), Deadline())
        seconds = time.process_time() - began - local
        resolved = found is not None and solves_locally(relaxed(network, found.changes))
        figures = (f"{x:.2f}" for x in (seconds, local, seconds / local))
        rows.writerow([name, change, factor, found and len(found.entries), *figures, resolved])
        sys.stdout.flush()
        missed |= not resolved or seconds > MOST_LOCAL_SOLVES * local
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
