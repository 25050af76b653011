"""Load scenarios by `opf.solve_many`, beside a loop over `opf.solve` and PYPOWER's `runopf`.

    python benchmarks/many.py [CASE...] [--scenarios N] [--release FOLDER] > many.csv

A scenario multiplies all loads by a factor from 0.8 to 1.1, and each by another from 0.95 to 1.05.
With `--release`, the loop is also run in the polyopf of that folder. Each way has a process of its
own, and solves one case before its clock starts. The exit code is 1 if a scenario is not proven
optimal, if a bound is above PYPOWER's cost, or if `solve_many` misses a target: less time than
PYPOWER, and a third of the loop's, which is the release's if one is given.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
from pypower.api import ppoption, runopf

from polyopf import opf

TARGET = 3.0
PYPOWER_TOLERANCE = 1e-5  # its points may be this share under the optimum


def scenarios(name: str, count: int) -> list[opf.Network]:
    base = opf.load_network(name)
    random = np.random.default_rng(0)
    networks = []
    for _ in range(count):
        bus = base.bus.copy()
        bus[:, 2:4] *= random.uniform(0.8, 1.1) * random.uniform(0.95, 1.05, (len(bus), 1))
        networks.append(replace(base, bus=bus))
    return networks


def by_pypower(network: opf.Network) -> dict:
    tables = {
        name: np.array(getattr(network, name)) for name in ("bus", "gen", "branch", "gencost")
    }
    tables["gen"] = np.pad(tables["gen"], ((0, 0), (0, 21)))[:, :21]
    ratings = tables["branch"][:, 5]
    if not ratings.any():  # PYPOWER fails on a case without any rating
        ratings[0] = 9900
    case = {"version": "2", "baseMVA": network.base_mva, **tables}
    found = runopf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    return {"solved": bool(found["success"]), "cost": found["f"], "bound": None}


def solved(way: str, networks: list[opf.Network]) -> list[dict]:
    if way == "runopf":
        return [by_pypower(network) for network in networks]
    results = opf.solve_many(networks) if way == "solve_many" else map(opf.solve, networks)
    return [
        {"solved": each.status == "optimal", "cost": each.cost, "bound": each.lower_bound}
        for each in results
    ]


def measure(way: str, name: str, count: int) -> dict:
    """The answers of one way, and its seconds on the clock and of all its processes."""
    networks = scenarios(name, count)
    solved(way, networks[:1])
    began = time.perf_counter()
    cpu = sum(os.times()[:4])
    answers = solved(way, networks)
    cpu = sum(os.times()[:4]) - cpu
    return {"answers": answers, "seconds": time.perf_counter() - began, "cpu": cpu}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=["case14", "case118"])
    parser.add_argument("--scenarios", type=int, default=200)
    parser.add_argument("--release", help="a folder that holds another version of polyopf")
    parser.add_argument("--way", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    count = arguments.scenarios
    if arguments.way:
        json.dump(measure(arguments.way, arguments.cases[0], count), sys.stdout)
        return 0

    release = (
        {"solve in the release": {"PYTHONPATH": arguments.release}} if arguments.release else {}
    )
    ways = {"solve_many": {}, **release, "solve": {}, "runopf": {}}
    writer = csv.writer(sys.stdout)
    writer.writerow(["case", "way", "scenarios", "solved", "seconds", "cpu_seconds"])
    missed = False
    for name in arguments.cases:
        runs = {}
        for way, environment in ways.items():
            command = [sys.executable, __file__, name, f"--scenarios={count}", f"--way={way}"]
            runs[way] = run = json.loads(
                subprocess.check_output(command, env=os.environ | environment)
            )
            done = sum(answer["solved"] for answer in run["answers"])
            writer.writerow([name, way, count, done, f"{run['seconds']:.2f}", f"{run['cpu']:.2f}"])
            sys.stdout.flush()
        many = runs["solve_many"]
        loop = runs.get("solve in the release", runs["solve"])
        for ours, theirs in zip(many["answers"], runs["runopf"]["answers"], strict=True):
            most = theirs["cost"] * (1 + PYPOWER_TOLERANCE) if theirs["solved"] else np.inf
            missed |= not ours["solved"] or ours["bound"] > most
        missed |= many["cpu"] > min(runs["runopf"]["cpu"], loop["cpu"] / TARGET)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
