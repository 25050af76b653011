"""Time and memory of many periods, and of many outages. Each row runs in a process of its own.

    python benchmarks/states.py [ROW ...] > states.csv

A row is `periods:CASE:COUNT`, `apart:CASE:COUNT` (the same periods as separate solves),
`outages:CASE:MW` (all feasible line outages, with that redispatch) or `ipopt:CASE:MW` (one local
solve of all those states together). A last field, as in `outages:CASE:MW:20`, takes only every
twentieth outage. Solves use one thread. `cpu_seconds` and `peak_mb` include
worker processes; `peak_mb` is that of the largest process, and needs Linux. A row is ended at 4 GB,
and a solve after the seconds in the variable TIME_LIMIT, or 900. Progress goes to standard error.
"""

import csv
import json
import logging
import os
import resource
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import gettempdir

import numpy as np
import psutil

from polyopf import opf
from polyopf.deadline import Deadline
from polyopf.opf.components.stated import Stated
from polyopf.opf.formulation.problem import local_chain
from polyopf.opf.network.columns import Bus, Gen
from polyopf.opf.states import couplings, screening
from polyopf.opf.states.records import Key
from polyopf.opf.states.stacking import Stack, Whole
from polyopf.options import OpfOptions
from polyopf.search.primal.nlp import Nlp
from polyopf.search.primal.nlpsol import Nlpsol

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
MAX_MB = 4000
SECONDS = float(os.environ.get("TIME_LIMIT", 900))
ROWS = [
    *(f"periods:case118:{count}" for count in (6, 24, 96, 168)),
    "apart:case118:24",
    "outages:case118:0",
    "ipopt:case118:0",
    "outages:case1354pegase:0:50",
    "outages:case1354pegase:inf",
    "ipopt:case1354pegase:inf",
    "periods:pglib_opf_case30_ieee:24",
    "periods:pglib_opf_case300_ieee:8",
    "periods:pglib_opf_case118_ieee__api:8",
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
    """The branch rows after whose outage a dispatch is found, if units may move freely.

    They are kept in a file in the folder for temporary files, since finding them takes minutes.
    """
    kept = Path(gettempdir(), f"polyopf-feasible-outages-{Path(case).stem}.json")
    model = opf.Model(case)
    model.add_outages(redispatch_mw=np.inf)
    if not kept.exists():
        kept.write_text(json.dumps(survived(case, model)))
    feasible = set(json.loads(kept.read_text()))
    return [each.row + 1 for each in model._states.outages[::every] if each.row + 1 in feasible]


def survived(case: str, model: opf.Model) -> list[int]:
    whole = Whole(model._states, *model._study(OpfOptions()), False)
    intact = {Key(0): opf.solve(case, gap=0.5)._outcome.dispatch}
    found = screening._by_shared_flow(whole, intact, whole.states.after_outages, Deadline())
    doubtful = [key for key, each in found.items() if each.violation > screening.PASSING]
    found |= screening._by_own_solves(whole, intact, doubtful, Deadline())
    return [key.outage.row + 1 for key, x in found.items() if x.violation <= screening.PASSING]


def whole_by_ipopt(model: opf.Model) -> tuple[str, float, None]:
    whole = Whole(model._states, *model._study(OpfOptions()), False)
    stack = Stack(whole, whole.states.after_outages)
    stated = Stated.of(stack.grid, couplings.components(stack, ()))
    chain = local_chain(stated)
    start = chain.point(stated.state.point(stack.grid.start))
    solver = Nlpsol(Nlp(chain.problem, True), polar=True, careful=False)
    end = solver(start, False, Deadline().within(SECONDS))
    cost, violation = stated.judge(stated.dispatch(chain.original_point(end.point)))
    return "feasible" if violation <= 1e-6 else "failed", cost, None


def measure(row: str) -> list:
    kind, case, number, *every = row.split(":")
    opf.solve("case9", order=1)  # loads the solvers
    outages = feasible_outages(case, int(*every or [1])) if kind in ("outages", "ipopt") else []
    logging.basicConfig(format="%(relativeCreated)d ms: %(message)s", level=logging.INFO)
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
            result = model.solve(threads=1, time_limit=SECONDS)
            figures = result.status, result.cost, result.gap
    seconds = time.monotonic() - began, sum(os.times()[:4]) - cpu
    peak = max(
        resource.getrusage(x).ru_maxrss for x in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    return [row, len(outages), *figures, *(f"{x:.1f}" for x in seconds), peak // 1024]


def measure_within_memory(row: str) -> None:
    """Run a row in a process of its own, which is ended if it passes the limit on memory."""
    began = time.monotonic()
    child = psutil.Popen([sys.executable, __file__, "--here", row])
    while child.poll() is None:
        with suppress(psutil.Error):
            team = [child, *child.children(recursive=True)]
            if (megabytes := max(each.memory_info().rss for each in team) >> 20) > MAX_MB:
                seconds = time.monotonic() - began, sum(child.cpu_times()[:4])
                for each in team:
                    each.kill()
                figures = "out of memory", "", "", *(f"{x:.1f}" for x in seconds), megabytes
                print(row, "", *figures, sep=",", flush=True)
        time.sleep(0.5)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        csv.writer(sys.stdout).writerow(measure(sys.argv[2]))
    else:
        print("row,outages,status,cost,gap,seconds,cpu_seconds,peak_mb", flush=True)
        for each in sys.argv[1:] or ROWS:
            measure_within_memory(each)
