"""`polyopf inspect`."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import click

from polyopf.cli.exits import Exit
from polyopf.cli.flags import json_flag, option_flags
from polyopf.cli.outputs import Outputs, json_writer
from polyopf.cli.sources import case_source, costs_flag, relaxation_flags
from polyopf.cli.terminal import figure, table
from polyopf.errors import InputError, TooLargeError
from polyopf.options import OpfOptions

if TYPE_CHECKING:
    from polyopf.model import Problem

SCHEMA = "polyopf.inspection/1"
_MAX_ISLANDS = 10


@click.command(short_help="Show what was read from a case, and the relaxation's size.")
@click.argument("case")
@option_flags(OpfOptions, relaxation_flags("backend"))
@click.option(
    "--convexity", is_flag=True, help="Add the least eigenvalues of the cost and reactive losses."
)
@costs_flag
@json_flag
def inspect(
    case: str, convexity: bool, costs: str | None, json_path: str | None, **keywords: Any
) -> Exit:
    """Show what was read from CASE, and the size of its relaxation. Nothing is solved."""
    from polyopf import opf
    from polyopf.opf.files.names import find_case
    from polyopf.opf.inspection import describe

    outputs = Outputs({"--json": json_path}, find_case(case), costs)
    options = OpfOptions.of(keywords)
    network = opf.load_network(case, costs)
    found = describe(network, options.merge or 0.0, options.objective, options.dclines)
    found = {"schema": SCHEMA, **found, "relaxation": None}
    # A case without costs has a relaxation too: that of its losses.
    priced = replace(options, objective="loss") if network.gencost is None else options
    try:
        problem = case_source(network, priced).problem
    except InputError:
        pass  # a solve would be refused, for a cause that is among the warnings already
    else:
        try:
            found["relaxation"] = _size(problem, options)
        except TooLargeError as error:
            found["warnings"].append(str(error))
    if convexity:
        found["convexity"] = asdict(opf.convexity(network, options.merge or 0.0))
    writers = {"--json": json_writer(found)}
    return outputs.deliver(_summary(found), writers, warnings=found["warnings"])


def _size(problem: Problem, options: OpfOptions) -> dict[str, Any]:
    """The sizes of the relaxation that the options name, and the memory that it needs."""
    from polyopf.backends import get_backend
    from polyopf.backends.resources import needed_memory
    from polyopf.machine import free_memory
    from polyopf.search.relaxation import compile_named

    backend = get_backend(options.backend)
    compiled = compile_named(problem, options)
    program = compiled.emitted.program
    cones = program.cones
    return {
        "order": compiled.plan.order,
        "hierarchy": compiled.plan.hierarchy,
        "variables": len(problem.variables),
        "constraints": len(problem.constraints),
        "moments": len(program.c),
        "rows": cones.rows,
        "nonzeros": int(program.A.nnz),
        "second_order_cones": len(cones.second_order),
        "semidefinite_blocks": len(cones.semidefinite),
        "largest_block": int(max(cones.semidefinite, default=0)),
        "backend": backend.name,
        "memory_mb": float(needed_memory(cones, backend)) / 1e6,
        "free_memory_mb": free_memory() / 1e6,
    }


def _summary(found: dict[str, Any]) -> list[str]:
    """The lines that the terminal shows. A pandapower net is counted in its own elements."""
    low = found["low_impedance"]
    islands = found["islands"]
    size = found["relaxation"]
    counts = {kind: (found[kind], live) for kind, live in found["in_service"].items()}
    low_text = f"{low['branches']:,} branches under {low['threshold']:g} p.u."
    if net := found.get("net"):
        counts = {kind: (n["read"], n["in_service"]) for kind, n in net["elements"].items()}
        islands = [a | {"buses": n} for a, n in zip(islands, net["island_buses"], strict=False)]
        low_text = f"{len(net['low_impedance']):,} elements under {low['threshold']:g} p.u."
    elif low["branches"] and low["buses_after_merging"]:
        low_text += f"; merging them leaves {low['buses_after_merging']:,} buses"
    rows = [("case", found["name"]), ("base", figure(found["base_mva"], unit="MVA"))]
    rows += [(kind, f"{n:,} read, {live:,} in service") for kind, (n, live) in counts.items() if n]
    load = f"{found['load_mw']:,.2f} MW, {found['load_mvar']:,.2f} MVAr"
    rows.append(("fixed load", f"{load}, less fixed sgens") if net else ("load", load))
    rows.append(("islands", f"{len(islands):,}"))
    described = "at bus {bus}: {buses:,} buses, {generators:,} generators, {load_mw:,.2f} MW"
    if len(islands) > 1:
        rows += [("", described.format(**island)) for island in islands[:_MAX_ISLANDS]]
    rows.append(("low impedance", low_text))
    rows += [("assumed", clause) for clause in found["assumptions"]]
    if size is not None:
        lines = (
            ("relaxation", "order {order}, {hierarchy}: {moments:,} moments, {rows:,} rows"),
            ("", "{semidefinite_blocks:,} semidefinite blocks, of side up to {largest_block:,}"),
            ("", "{second_order_cones:,} second-order cones"),
            ("memory", "about {memory_mb:,.1f} MB with {backend}; {free_memory_mb:,.0f} MB free"),
        )
        rows += [(name, line.format(**size)) for name, line in lines]
    if least := found.get("convexity"):
        where = "" if net else f" on {least['buses']:,} buses"
        rows += [
            ("convexity", f"least eigenvalues{where}; negative is not convex"),
            ("", f"linear cost (C): {figure(least['cost'], '.4g', 'EUR/h' if net else '$/h')}"),
            ("", f"reactive losses (D): {figure(least['reactive_loss'], '.4g', 'p.u.')}"),
        ]
    return table(rows, "<<")
