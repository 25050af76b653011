"""Time and memory of many periods, and of many outages. Each row runs in a process of its own.

    python benchmarks/states.py [ROW ...] > states.csv

A row is `periods:CASE:COUNT`, `apart:CASE:COUNT` (the same periods as separate solves),
`outages:CASE:MW` (all feasible line outages, with that redispatch) or `ipopt:CASE:MW` (one local
solve of all those states together). A last field, as in `outages:CASE:MW:20`, takes only every
twentieth outage. Solves use one thread. `cpu_seconds` and `peak_mb` include
worker processes; `peak_mb` is that of the largest process, and needs Linux.
"""

import csv
import os
import resource
import subprocess
import sys
import time

import numpy as np

from polyopf import opf
from polyopf.deadline import Deadline
from polyopf.opf.components.stated import Stated
from polyopf.opf.formulation.problem import local_chain
from polyopf.opf.network.columns import Bus, Gen
from polyopf.opf.states import couplings, screening
from polyopf.opf.states.records import Key
from polyopf.opf.states.stacking import Stack, Whole
from polyopf.options import OpfOptions
from polyopf.search.primal.ipopt import Ipopt

# The load in each hour, in percent of the peak.
DAY = [
    67,
    63,
    60,
    59,
    59,
    60,
    74,
    86,
    95,
    96,
    96,
    95,
    95,
    95,
    93,
    94,
    99,
    100,
    100,
    96,
    91,
    83,
    73,
    63,
]
RAMP_SHARE = 0.1
ROWS = [
    *(f"periods:case118:{count}" for count in (6, 24, 96, 168)),
    "apart:case118:24",
    "outages:case118:0",
    "ipopt:case118:0",
    "outages:case1354pegase:0:50",
]


def periods_of(case: str, count: int) -> list[opf.Network]:
    """The day again and again, each time with half a percent less load."""
    network = opf.load_network(case)
    return [network.scale_load(DAY[t % 24] / 100 * (1 - 0.005 * (t // 24))) for t in range(count)]


def with_periods(case: str, count: int) -> opf.Model:
    """Every unit has a ramp, and each of the three largest loads has four hours of storage."""
    model = opf.Model(periods_of(case, count))
    network = opf.load_network(case)
    for row in model.gen:
        low, high = network.gen[row - 1, [Gen.PMIN, Gen.PMAX]]
        model.limit_ramp(row, RAMP_SHARE * (high - low))
    for bus in network.bus[np.argsort(-network.bus[:, Bus.PD])[:3]]:
        power = round(bus[Bus.PD] * 0.7)
        model.add_storage(bus[Bus.BUS_I], 4 * power, power, 0.95, 2 * power)
    return model


def feasible_outages(case: str, every: int) -> list[int]:
    """The branch rows after whose outage a dispatch is found, if units may move freely."""
    model = opf.Model(case)
    model.add_outages(redispatch_mw=np.inf)
    whole = Whole(model._states, *model._study(OpfOptions()), False)
    intact = {Key(0): opf.solve(case, gap=0.5)._outcome.dispatch}
    keys = whole.states.after_outages[::every]
    found = screening._by_shared_flow(whole, intact, keys, Deadline())
    for key in keys:
        if found[key].violation > screening.PASSING:
            found |= screening._by_own_solves(whole, intact, [key], Deadline())
    return [key.outage.row + 1 for key in keys if found[key].violation <= screening.PASSING]


def whole_by_ipopt(model: opf.Model) -> tuple[str, float, None]:
    whole = Whole(model._states, *model._study(OpfOptions()), False)
    stack = Stack(whole, whole.states.after_outages)
    stated = Stated.of(stack.grid, couplings.components(stack, ()))
    chain = local_chain(stated)
    start = chain.point(stated.state.point(stack.grid.start))
    end = Ipopt(chain.problem, polar=True)(start, False, Deadline())
    cost, violation = stated.judge(stated.dispatch(chain.original_point(end.point)))
    return "feasible" if violation <= 1e-6 else "failed", cost, None


def measure(row: str) -> list:
    kind, case, number, *every = row.split(":")
    opf.solve("case9", order=1)  # loads the solvers
    outages = feasible_outages(case, int(*every or [1])) if kind in ("outages", "ipopt") else []
    cpu = sum(os.times()[:4])
    began = time.monotonic()
    if kind == "apart":
        results = [opf.solve(each, threads=1) for each in periods_of(case, int(number))]
        statuses = "/".join(sorted({each.status for each in results}))
        figures = statuses, sum(x.cost for x in results), max(x.gap for x in results)
    else:
        model = with_periods(case, int(number)) if kind == "periods" else opf.Model(case)
        model.add_outages(outages, redispatch_mw=float(number))
        if kind == "ipopt":
            figures = whole_by_ipopt(model)
        else:
            result = model.solve(threads=1)
            figures = result.status, result.cost, result.gap
    seconds = time.monotonic() - began, sum(os.times()[:4]) - cpu
    peak = max(
        resource.getrusage(x).ru_maxrss for x in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    return [row, len(outages), *figures, *(f"{x:.1f}" for x in seconds), peak // 1024]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        csv.writer(sys.stdout).writerow(measure(sys.argv[2]))
    else:
        print("row,outages,status,cost,gap,seconds,cpu_seconds,peak_mb", flush=True)
        for each in sys.argv[1:] or ROWS:
            subprocess.run([sys.executable, __file__, "--here", each], check=False)
