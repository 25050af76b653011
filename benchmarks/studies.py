"""Solve the studies in a JSON file, and verify their certificates; then time building a model.

    python benchmarks/studies.py STUDIES.json [--scip] [--one-thread] [KIND or NAME ...]

The file is a list of objects with `name`, `kind`, `case`, the `best` known value, the targets `gap`
and `seconds`, and the keys that `model_of` reads. The exit code is 1 if a target is missed.
With `--scip`, SCIP (`pip install pyscipopt`) also solves each `Model.polynomials()`, on one thread,
to the same gap and within the same seconds. Those do not count writing the polynomials.
"""

import csv
import json
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from commands import cpu_seconds

from polyopf import opf
from polyopf.model.tolerances import relative_gap
from polyopf.opf.network.columns import Gen
from polyopf.opf.study.files import StudyFile

IN_A_STUDY_FILE = "variables", "require", "inject", "minimize", "maximize"
AS_GOOD = 1e-6  # by this share a point may be worse than the best known one


def network_of(study: dict) -> opf.Network:
    """The case, with its load and its generators' limits scaled."""
    network = opf.load_network(study["case"]).scale_load(study.get("load", 1))
    gen = network.gen.copy()
    gen[:, [Gen.PMAX, Gen.QMAX, Gen.QMIN]] *= study.get("supply", 1)
    return replace(network, gen=gen)


def model_of(study: dict) -> opf.Model:
    network = network_of(study)
    periods = [network.scale_load(factor) for factor in study.get("periods", ())]
    model = opf.Model(periods or network)
    for key in ("tap", "shift", "shunt"):
        for row, low, high, *steps in study.get(f"{key}s", ()):
            getattr(model, f"control_{key}")(row, low, high, steps=steps[0] if steps else None)
    if rows := study.get("commitment"):
        model.allow_commitment(list(model.gen) if rows == "all" else rows)
    if rows := study.get("switching"):
        rows = range(1, len(network.branch) + 1) if rows == "all" else rows
        model.allow_switching(rows, radial=study.get("radial", False))
    for row in model.gen if "ramp" in study else ():
        low, high = network.gen[row - 1, [Gen.PMIN, Gen.PMAX]]
        model.limit_ramp(row, study["ramp"] * (high - low))
    for storage in study.get("storage", ()):
        model.add_storage(**storage)
    for row in study.get("outages", ()):
        limits = {key: study[key] for key in ("redispatch_mw", "emergency") if key in study}
        model.add_outage(branch=row, **limits)
    content = {key: study[key] for key in IN_A_STUDY_FILE if key in study}
    StudyFile(study["name"], content).apply(model)
    return model


def measured(study: dict, threads: int | None) -> dict:
    """A study's row. Its seconds include building the model, but not the certificate."""
    began = time.monotonic()
    result = model_of(study).solve(gap=study["gap"], time_limit=study["seconds"], threads=threads)
    seconds = time.monotonic() - began
    solved = cpu_seconds()
    verified = False
    if result.status != "failed":
        with tempfile.TemporaryDirectory() as folder:
            result.save_certificate(path := Path(folder, "proof"))
            found = model_of(study).verify(path)
            verified = bool(found) and found.status == result.status
    is_met = result.status == "optimal" and verified and seconds <= study["seconds"]
    if is_met:
        excess = (result.cost - study["best"]) * (-1 if result.maximize else 1)
        is_met = excess <= AS_GOOD * abs(study["best"])
    return {
        "name": study["name"],
        "status": result.status,
        "value": result.cost,
        "best": study["best"],
        "gap": result.gap and f"{result.gap:.1e}",
        "seconds": f"{seconds:.1f}",
        "target": study["seconds"],
        "verified": verified,
        "certificate_cpu_seconds": f"{cpu_seconds() - solved:.1f}",
        "met": is_met,
    }


def with_scip(study: dict) -> dict:
    """SCIP's columns of a study's row. Its gap is computed as ours is."""
    import public
    import sympy as sp

    objective, constraints = model_of(study).polynomials()
    integers = {x for x in sp.Tuple(objective, *constraints).free_symbols if x.is_integer}
    run = public.with_scip((objective, constraints, integers), study["seconds"], study["gap"])
    sign = -1 if "maximize" in study else 1
    has_gap = run.value is not None and run.bound is not None
    return {
        "scip_status": run.status,
        "scip_value": run.value and sign * run.value,
        "scip_bound": run.bound and sign * run.bound,
        "scip_gap": f"{relative_gap(run.value, run.bound):.1e}" if has_gap else None,
        "scip_seconds": f"{run.seconds:.1f}",
    }


def building_times() -> dict[str, float]:
    """The seconds of long sums, of many rows, and of a model with nothing added."""
    large = opf.Model("case_ACTIVSg10k")
    network = opf.load_network("case1354pegase")
    model = opf.Model(network)
    jobs = {
        "a sum over 10,000 buses": lambda: large.require(
            sum(bus.vm for bus in large.bus.values()) <= 10_400
        ),
        "adding 1,000 rows": lambda: [
            model.require(model.branch[row].pf + model.branch[row + 1].pf <= 5000)
            for row in range(1, 1001)
        ],
        "case1354pegase by opf.solve": lambda: opf.solve(network),
        "case1354pegase as an empty Model": lambda: opf.Model(network).solve(),
    }
    seconds = {}
    for name, job in jobs.items():
        began = time.monotonic()
        job()
        seconds[name] = time.monotonic() - began
    return seconds


def main(*words: str) -> int:
    path, *chosen = (word for word in words if word not in ("--scip", "--one-thread"))
    studies = json.loads(Path(path).read_text("utf-8"))
    opf.solve("case9", order=1)  # loads the solvers
    rows = csv.writer(sys.stdout)
    missed = False
    wanted = [each for each in studies if not chosen or {each["name"], each["kind"]} & {*chosen}]
    for number, study in enumerate(wanted):
        row = measured(study, 1 if "--one-thread" in words else None) | (
            with_scip(study) if "--scip" in words else {}
        )
        rows.writerows([row.values()] if number else [row, row.values()])
        sys.stdout.flush()
        missed |= not row["met"]
    if not chosen or "own" in chosen:
        for name, seconds in building_times().items():
            rows.writerow([name, "", "", "", "", f"{seconds:.2f}"])
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
