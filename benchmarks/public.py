"""Published polynomial problems beside SCIP: one thread each, with the same gap and time limit.

Each file lists problems with `name`, `minimize`, `subject_to`, the known `optimum`, and perhaps
`integers` and `for_all`. Times run from SymPy expressions to the answer, after one warm-up each.
Every third problem of a file is held out: tune on `--part tuned` alone.
SCIP comes from `pip install pyscipopt`.
"""

import argparse
import json
import math
import re
import statistics
import time
from pathlib import Path
from typing import Any, NamedTuple

import sympy as sp
from commands import check_bound, header, number, row

import polyopf
from polyopf import workers

GAP = 1e-4
DIGITS = 1e-5  # published optima are rounded, or use a solver's feasibility tolerance
PARTS = "tuned", "held out"
WARM_UP = {"minimize": "x**4 - x*y - y**2*z", "subject_to": ["x**2 + y**2 + z**2 <= 4"]}


class Run(NamedTuple):
    status: str
    value: float | None = None
    bound: float | None = None
    seconds: float = math.inf
    note: str = ""

    @property
    def solved(self) -> bool:
        return self.status.startswith("optimal")


def read(entry: dict[str, Any]) -> tuple:
    constraints = [sp.sympify(text) for text in entry["subject_to"]]
    if quantified := [sp.Symbol(name) for name in entry.get("for_all", [])]:
        constraints = [polyopf.ForAll(quantified, each) for each in constraints]
    return sp.sympify(entry["minimize"]), constraints, [*map(sp.Symbol, entry.get("integers", []))]


def with_polyopf(problem: tuple, limit: float) -> Run:
    cost, constraints, integers = problem
    began = time.perf_counter()
    try:
        result = polyopf.minimize(
            cost, constraints, integer_variables=integers, gap=GAP, time_limit=limit, threads=1
        )
    except polyopf.InputError:
        return Run("refused")
    seconds = time.perf_counter() - began
    status = result.status + ", uncertified" * (result.status == "optimal" and not result.certified)
    step = result.rounds[-1].step if result.rounds else ""
    return Run(status, result.value, result.lower_bound, seconds, step)


def with_scip(problem: tuple, limit: float, gap: float = GAP) -> Run:
    import pyscipopt

    cost, constraints, integers = problem
    if not all(isinstance(each, sp.Rel) for each in constraints):
        return Run("refused")
    began, model = time.perf_counter(), pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/gap": gap, "limits/absgap": gap})
    variables = {
        symbol: model.addVar(symbol.name, "I" if symbol in integers else "C", lb=None)
        for symbol in sorted(sp.Tuple(cost, *constraints).free_symbols, key=str)
    }

    def built(node: sp.Expr) -> Any:
        if node.is_number or node.is_Symbol:
            return variables[node] if node.is_Symbol else float(node)
        if node.is_Pow:
            return built(node.base) ** (int(node.exp) if node.exp.is_Integer else float(node.exp))
        return (sum if node.is_Add else math.prod)(map(built, node.args))

    for each in constraints:
        excess = built(each.lhs) - built(each.rhs)
        model.addCons({"==": excess == 0, "<=": excess <= 0, ">=": excess >= 0}[each.rel_op])
    objective = built(cost)
    if not (isinstance(objective, pyscipopt.Expr) and objective.degree() <= 1):
        ceiling = model.addVar("cost", lb=None)
        model.addCons(objective <= ceiling)
        objective = ceiling
    model.setObjective(objective)
    try:
        # SCIP's own CPU clock nearly doubles its time. So it resumes until ours has run out.
        while (left := limit - (time.perf_counter() - began)) > 0.01 * limit:
            model.setParam("limits/time", model.getSolvingTime() + left)
            model.optimize()
            if model.getStatus() != "timelimit":
                break
    except Exception as error:  # SCIP raises nothing more specific
        return Run("failed", note=str(error))
    seconds, status = time.perf_counter() - began, model.getStatus()
    value, bound = (
        None if model.isInfinity(abs(x)) else x
        for x in (model.getPrimalbound(), model.getDualbound())
    )
    return Run("optimal" if status == "gaplimit" else status, value, bound, seconds)


def plot(times: dict[str, list[float]], limit: float, count: int, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, seconds in times.items():
        steps = [1e-3, *sorted(seconds), limit], [*range(len(seconds) + 1), len(seconds)]
        axes.step(*steps, where="post", label=name)
    axes.set(xscale="log", xlim=(1e-3, limit), ylim=(0, count + 1))
    axes.set(xlabel="seconds", ylabel=f"problems solved, of {count}")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def count_cpu_time() -> None:
    """Make both solvers' limits and times those of this process, in which all work then stays."""
    time.monotonic = time.perf_counter = time.process_time
    workers.ENABLED = False


def summarize(runs: dict[str, list[Run]], parts: list[str], limit: float) -> None:
    """For each part and solver: the open problems, the mean time, and the median ratio to SCIP."""
    columns = "part", "solver", "open", "shifted mean, s", "median ratio where both solve"
    header("An open problem counts as the limit", *columns)
    for part in (*dict.fromkeys(parts), "all"):
        chosen = [k for k, own in enumerate(parts) if part in (own, "all")]
        for name, own in runs.items():
            seconds = [own[k].seconds if own[k].solved else limit for k in chosen]
            mean = math.expm1(statistics.mean(map(math.log1p, seconds)))
            pairs = [(own[k], runs.get("SCIP", own)[k]) for k in chosen]
            ratios = [a.seconds / b.seconds for a, b in pairs if a.solved and b.solved]
            ratio = number(statistics.median(ratios) if ratios else None)
            left = sum(not own[k].solved for k in chosen)
            row(part, name, f"{left} of {len(chosen)}", number(mean, ".3f"), ratio)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--names", default="", help="a pattern of the names to run")
    parser.add_argument("--part", choices=PARTS)
    parser.add_argument("--seconds", type=float, default=10.0)
    parser.add_argument("--only", choices=["polyopf", "SCIP"])
    parser.add_argument("--plot", metavar="PNG", help="draw problems solved against time")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, on a shared machine")
    given = parser.parse_args()
    if given.cpu:
        count_cpu_time()
    solvers = {"polyopf": with_polyopf, "SCIP": with_scip}
    solvers = {name: solve for name, solve in solvers.items() if given.only in (None, name)}
    entries = [
        entry | {"part": PARTS[number % 3 == 2]}
        for path in given.files
        for number, entry in enumerate(json.loads(path.read_text()))
        if re.search(given.names, entry["name"]) and given.part in (None, PARTS[number % 3 == 2])
    ]
    for solve in solvers.values():
        solve(read(WARM_UP), 60.0)
    columns = [each for name in solvers for each in (name, "value", "bound", "s", "note")]
    header(f"At most {given.seconds:g} s", "problem", "part", "known", *columns)
    runs: dict[str, list[Run]] = {name: [] for name in solvers}
    for entry in entries:
        problem, optimum, cells = read(entry), entry["optimum"], []
        for name, solve in solvers.items():
            runs[name].append(run := solve(problem, given.seconds))
            if name == "polyopf":
                check_bound(entry["name"], run.bound, optimum + DIGITS * max(abs(optimum), 1))
            figures = number(run.value, ".7g"), number(run.bound, ".7g"), number(run.seconds, ".3f")
            cells += run.status, *figures, run.note
        row(entry["name"], entry["part"], number(optimum, ".7g"), *cells)

    summarize(runs, [entry["part"] for entry in entries], given.seconds)
    if given.plot:
        solved = {name: [run.seconds for run in own if run.solved] for name, own in runs.items()}
        plot(solved, given.seconds, len(entries), given.plot)


if __name__ == "__main__":
    main()
