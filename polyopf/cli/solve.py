"""`polyopf solve`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from polyopf.cli.additions import additions
from polyopf.cli.exits import Exit
from polyopf.cli.flags import certificate_flag, json_flag, option_flags, quiet_flag, verbose_flag
from polyopf.cli.outputs import Outputs, json_writer, only_if
from polyopf.cli.sources import costs_flag, priced
from polyopf.cli.studies import ModelFlags, model_flags
from polyopf.cli.terminal import figure, progress, table
from polyopf.errors import InputError
from polyopf.options import MOVING, OpfOptions
from polyopf.wording import distance

if TYPE_CHECKING:
    from polyopf.opf import OpfResult

# The rows that a table in the terminal may have.
_MOST_GENERATORS = 12
_MOST_LIMITS = 25
_MOST_PRICES = 5
_PRICE_DECIMALS = 3
_LIMIT_FIGURES = ("limit", "relaxed", "relax_by")


@click.command(short_help="Solve an optimal power flow, with a certified bound.")
@click.argument("case")
@option_flags(OpfOptions)
@costs_flag
@model_flags
@click.option(
    "--scheduler", metavar="ADDRESS", help="Share out periods and outages on this Dask cluster."
)
@click.option(
    "--start", metavar="DISPATCH", help="Begin from this dispatch, and compare it with the optimum."
)
@click.option(
    "--solution",
    metavar="FILE",
    help="Take the relaxation's solution from what CSDP or SDPA wrote for polyopf export.",
)
@json_flag
@click.option("--save", metavar="PATH", help="Write the solved MATPOWER case, as .m or .mat.")
@click.option("--report", metavar="PATH", help="Write a report as one HTML file.")
@certificate_flag
@quiet_flag
@verbose_flag
def solve(
    case: str,
    costs: str | None,
    scheduler: str | None,
    start: str | None,
    solution: str | None,
    json_path: str | None,
    save: str | None,
    report: str | None,
    certificate: str | None,
    quiet: bool,
    verbose: bool,
    **options: Any,
) -> Exit:
    """Find the cheapest dispatch of CASE, and prove how close to the optimum it is.

    CASE is a MATPOWER file, a PSS/E .raw file, a pandapower net saved as .json, or a name such as
    case118 or pglib_opf_case5_pjm.
    Ctrl-C ends the run with the best point and bound so far.
    """
    from polyopf import opf
    from polyopf.opf.files import check_save_path
    from polyopf.opf.files.names import find_case

    added = ModelFlags.taken_from(options)
    if scheduler is not None and not added:
        raise InputError("--scheduler goes with --periods, --secure or --study")
    paths = {"--json": json_path, "--save": save, "--certificate": certificate, "--report": report}
    inputs = costs, added.study, added.periods, start and find_case(start), solution
    outputs = Outputs(paths, find_case(case), *inputs)
    if save is not None:
        check_save_path(save)
    with progress(quiet, verbose):
        if added:
            if solution is not None:
                raise InputError(f"--solution is for a case with nothing added: omit {added}")
            stated = {name: options[name] for name in ("objective", "dclines", *MOVING)}
            model, warnings = added.model(opf.load_network(case, costs), **stated)
            result = model.solve(start=start, scheduler=scheduler, **options)
            result = replace(result, warnings=warnings + result.warnings)
        elif solution is None:
            result = opf.solve(priced(case, costs), start=start, **options)
        else:
            result = _from_solution(priced(case, costs), solution, start=start, **options)

    def write_report(path: str) -> None:
        from polyopf.report import write_report  # Matplotlib is slow to import

        network = result.network
        if costs is not None:
            network = replace(network, source=f"{network.source} with the costs of {costs}")
        if added:
            network = replace(network, source=f"{network.source} with {added}")
        write_report(replace(result, network=network), path)

    writers = {
        "--json": lambda path: json_writer(result.to_dict())(path),
        "--save": only_if(result.cost is not None, result.save, "no feasible dispatch"),
        "--certificate": only_if(
            result.status != "failed", result.save_certificate, "neither a point nor a bound"
        ),
        "--report": write_report,
    }
    summary = _summary(result, verbose)
    return outputs.deliver(summary, writers, Exit.of(result.status), result.warnings, quiet)


def _from_solution(case: Any, solution: str, **options: Any) -> OpfResult:
    """The result that a solution of the exported relaxation gives."""
    from polyopf.opf.relaxation import RELAXATION_OPTIONS, relax

    for name in "method", "penalty", "line_penalty", "raise_count":
        if options.pop(name) != getattr(OpfOptions(), name):
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} needs more relaxations than the one of --solution")
    for name in MOVING:
        if options.pop(name):
            raise InputError(f"--solution is for a case with nothing added: omit --{name}")
    named = {name: options.pop(name) for name in RELAXATION_OPTIONS}
    return relax(case, **named).solve(solution, **options)


def _summary(result: OpfResult, verbose: bool) -> list[str]:
    """The lines that the terminal shows: the verdict, its figures, and a table."""
    from polyopf.opf import verdict
    from polyopf.opf.states import summary

    network = result.network
    relaxation = result.relaxation
    unit = result.unit
    rows = [("case", network.name), ("status", result.status)]
    rows.append(("", verdict.without(result.assumptions, result.message)))
    rows += [("", clause) for clause in result.assumptions]
    if result.status != "infeasible":
        side = "upper" if result.maximize else "lower"
        bound = result.upper_bound if result.maximize else result.lower_bound
        gap = "none"
        if result.gap is not None and result.cost is not None:
            gap = distance(result.gap, result.cost, unit)
        rows += [
            ("cost" if unit else "objective", figure(result.cost, unit=unit)),
            (f"{side} bound", figure(bound, unit=f"{unit} (certified)".lstrip())),
            ("gap", gap),
            ("violation", figure(result.max_violation, ".1e", "p.u.")),
        ]
    if result.controls and result.cost is not None:
        moved = verdict.controls_finding(result.controls, result.saving, unit, bool(result.hours))
        rows.append(("controls", moved))
    if secure := summary.security(result):
        rows.append(("security", secure))
    if result.start is not None:
        rows.append(("start", verdict.start_finding(result.start, result.gap, unit)))
    if result.lower_bound is None and relaxation.lower_bound is not None and not result.maximize:
        auxiliary = " (with auxiliary ones)" if network.origin and network.origin.auxiliary else ""
        figures = f"cost {figure(relaxation.cost)}, lower bound {figure(relaxation.lower_bound)}"
        rows.append(("merged network", f"{relaxation.buses} buses{auxiliary}, {figures}"))
    if relaxation.penalty is not None:
        rows.append(
            ("penalty", figure(relaxation.penalty, ".4g", f"{verdict.currency(network)}/MVArh"))
        )
    if verbose and relaxation.max_mismatch_mva is not None:
        mismatch = figure(relaxation.max_mismatch_mva, ".3g", "MVA")
        rows.append(("relaxation", f"its own mismatch, which is not the dispatch's, is {mismatch}"))
    rows.append(("time", figure(result.seconds["total"], ".2f", "s")))
    lines = table(rows, "<<")
    parts = [_diagnosis(result)]
    if result.cost is not None:
        first = [] if result.hours is not None else [_dispatch(result), _limits(result)]
        parts = [*first[:1], *additions(result), *first[1:]]
    for part in filter(None, parts):
        lines += ["", *part]
    return lines


def _limits(result: OpfResult) -> list[str]:
    """The binding limits that cost most, with what easing each would save."""
    from polyopf.opf.binding import costliest_first

    limits = costliest_first(each for each in result.binding if each["element"] != "constraint")
    shown = [each for each in limits[:_MOST_PRICES] if round(each.saving or 0.0, _PRICE_DECIMALS)]
    if not shown:
        return []
    cells = [
        (each.entry["label"], each.name, each.step, figure(each.saving, f".{_PRICE_DECIMALS}f"))
        for each in shown
    ]
    saves = f"saves, {result.unit}" if result.unit else "gains"
    lines = table([("costliest limits", "", "easing by", saves), *cells], "<<>>")
    if len(limits) > len(shown):
        lines.append(f"({len(shown)} of {len(limits)} binding limits; --json has them all)")
    return lines


def _diagnosis(result: OpfResult) -> list[str]:
    if not result.diagnosis:
        return []
    shown = result.diagnosis[:_MOST_LIMITS]
    cells = [
        (row["constraint"], row["at"], *(figure(row[k]) for k in _LIMIT_FIGURES), row["unit"])
        for row in shown
    ]
    lines = table([("limit that must give", "at", "from", "to", "by", ""), *cells], "<<>>><")
    if len(result.diagnosis) > len(shown):
        lines.append(f"(the first {len(shown)} of {len(result.diagnosis)}; --json has them all)")
    return lines


def _dispatch(result: OpfResult) -> list[str]:
    """Every generator or, of many, those that produce most; then the totals."""
    from polyopf.opf.elements import caption, dispatched, power_decimals

    gens = dispatched(result.network)
    output = [complex(row["pg_mw"] or 0.0, row["qg_mvar"] or 0.0) for row in result.gen]
    largest = sorted(gens, key=lambda gen: -abs(output[gen.row].real))[:_MOST_GENERATORS]
    rows = [
        (caption(result.network, gen), str(gen.buses[0]), gen.sign * output[gen.row])
        for gen in sorted(largest, key=lambda gen: gen.row)
    ]
    total = "injected" if any(gen.sign < 0 for gen in gens) else "total"
    rows.append((total, "", sum(output[gen.row] for gen in gens)))
    if injected := result._outcome.injected:
        rows.append(("the study's injections", "", injected))
    spec = f"z.{power_decimals(result.gen)}f"
    cells = [(gen, bus, format(s.real, spec), format(s.imag, spec)) for gen, bus, s in rows]
    is_net = result.network.origin and result.network.origin.is_net
    lines = table([("element" if is_net else "gen", "bus", "MW", "MVAr"), *cells], ">>>>")
    if len(gens) > len(largest):
        what = "dispatched elements" if is_net else "generators"
        lines.append(f"(the {len(largest)} largest of {len(gens)} {what}; --json has them all)")
    return lines
