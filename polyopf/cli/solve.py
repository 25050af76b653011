"""`polyopf solve`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from polyopf.cli.exits import Exit
from polyopf.cli.flags import certificate_flag, json_flag, option_flags, quiet_flag
from polyopf.cli.outputs import Outputs, json_writer, only_if
from polyopf.cli.sources import costs_flag, priced
from polyopf.cli.terminal import figure, progress, table
from polyopf.options import OpfOptions

if TYPE_CHECKING:
    from polyopf.opf import OpfResult

_MOST_GENERATORS, _MOST_LIMITS = 12, 25
_LIMIT_FIGURES = ("limit", "relaxed", "relax_by")


@click.command(short_help="Solve an optimal power flow, with a certified bound.")
@click.argument("case")
@option_flags(OpfOptions)
@costs_flag
@json_flag
@click.option("--save", metavar="PATH", help="Write the solved MATPOWER case, as .m or .mat.")
@click.option("--report", metavar="PATH", help="Write a report as one HTML file.")
@certificate_flag
@quiet_flag
def solve(
    case: str,
    costs: str | None,
    json_path: str | None,
    save: str | None,
    report: str | None,
    certificate: str | None,
    quiet: bool,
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

    paths = {"--json": json_path, "--save": save, "--certificate": certificate, "--report": report}
    outputs = Outputs(paths, find_case(case), costs)
    if save is not None:
        check_save_path(save)
    with progress(quiet):
        result = opf.solve(priced(case, costs), **options)

    def write_report(path: str) -> None:
        from polyopf.report import write_report  # Matplotlib is slow to import

        write_report(result, path)

    writers = {
        "--json": json_writer(result.to_dict()),
        "--save": only_if(result.cost is not None, result.save, "no feasible dispatch"),
        "--certificate": only_if(
            result.status != "failed", result.save_certificate, "neither a point nor a bound"
        ),
        "--report": write_report,
    }
    return outputs.deliver(_summary(result), writers, Exit.of(result.status), result.warnings)


def _summary(result: OpfResult) -> list[str]:
    unit, relaxation = "MW" if result.options.objective == "loss" else "$/h", result.relaxation
    rows = [("case", result.network.name), ("status", result.status), ("", result.message)]
    if result.status != "infeasible":
        rows += [
            ("cost", figure(result.cost, unit=unit)),
            ("lower bound", figure(result.lower_bound, unit=unit + " (certified)")),
            ("gap", figure(result.gap, ".2e")),
            ("violation", figure(result.max_violation, ".1e", "p.u.")),
        ]
    if result.lower_bound is None and relaxation.lower_bound is not None:
        figures = f"cost {figure(relaxation.cost)}, lower bound {figure(relaxation.lower_bound)}"
        rows.append(("merged network", f"{relaxation.buses} buses, {figures}"))
    if relaxation.penalty is not None:
        rows.append(("penalty", figure(relaxation.penalty, ".4g", "$/MVArh")))
    if relaxation.max_mismatch_mva is not None:
        rows.append(("mismatch", figure(relaxation.max_mismatch_mva, ".3g", "MVA")))
    rows.append(("time", figure(result.seconds["total"], ".2f", "s")))
    below = _diagnosis(result) if result.cost is None else _dispatch(result)
    return table(rows, "<<") + (["", *below] if below else [])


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
    gens = [(row, gen["pg_mw"] or 0.0, gen["qg_mvar"] or 0.0) for row, gen in enumerate(result.gen)]
    shown = sorted(sorted(gens, key=lambda gen: -abs(gen[1]))[:_MOST_GENERATORS])
    rows = [(str(row + 1), str(result.gen[row]["bus"]), p, q) for row, p, q in shown]
    rows.append(("total", "", sum(gen[1] for gen in gens), sum(gen[2] for gen in gens)))
    cells = [(gen, bus, f"{p:z.2f}", f"{q:z.2f}") for gen, bus, p, q in rows]
    lines = table([("gen", "bus", "MW", "MVAr"), *cells], ">>>>")
    if len(gens) > len(shown):
        lines.append(f"(the {len(shown)} largest of {len(gens)} generators; --json has them all)")
    return lines
