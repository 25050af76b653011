"""The `message` of a result: what was proven, what that assumes, and what to try next."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from polyopf import wording
from polyopf.opf.diagnosis.method import Diagnosis
from polyopf.opf.grid import Grid, listed
from polyopf.opf.grid.controls import Controls
from polyopf.opf.grid.equipment import UnitKind, live_dclines
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Branch
from polyopf.opf.network.devices import phrases
from polyopf.opf.network.origin import Origin
from polyopf.opf.study.positions import has_moved
from polyopf.opf.study.records import Study
from polyopf.options import OpfOptions

NO_STEP_LEFT = "no step was left to try"
"""Why a search stopped that nothing cut short."""

_NOTHING_ADDED = Study()


def currency(network: Network) -> str:
    """pandapower's costs are in euros, and MATPOWER's in dollars."""
    return "EUR" if network.origin and network.origin.is_net else "$"


def cost_unit(network: Network, options: OpfOptions) -> str:
    """The unit of the objective: money per hour, or MW."""
    return "MW" if options.objective == "loss" else f"{currency(network)}/h"


def price_unit(unit: str) -> str:
    """The unit of a bus's price, given that of the objective, which is empty for a model's own."""
    if unit in ("", "MW", "MWh"):
        return f"{unit}/{unit}" if unit else "per MW"
    return f"{unit.removesuffix('/h')}/MWh"


def finding(
    status: str,
    cost: float | None,
    gap: float | None,
    unit: str,
    options: OpfOptions,
    stopped: str | None,
    study: Study = _NOTHING_ADDED,
) -> str:
    """What a solve found. `stopped` is why it ended with the gap open, if that is known."""
    side = "upper" if study.maximize else "lower"
    better = "cheaper" if study.objective is None else "better"
    if status == "infeasible":
        return "proven infeasible: no dispatch meets every limit"
    if cost is None:
        text = "neither a dispatch nor a bound was found"
        if status == "bound_only":
            article = "an" if study.maximize else "a"
            text = f"{article} {side} bound, but no feasible dispatch was found"
        return text + _stop(stopped) + _advice(status, options, stopped)
    if gap is None:
        return f"a feasible dispatch, with no bound{_stop(stopped)}"
    most = wording.distance(gap, cost, unit)
    if status != "optimal":
        return f"a feasible dispatch, with a gap of {most} to the {side} bound{_stop(stopped)}"
    if wording.is_wide(gap):
        return f"{wording.within(gap, cost, unit)}, which meets the gap asked for"
    return f"globally optimal: no feasible dispatch is {better} by more than {most}"


def merged_finding(has_dispatch: bool, merged_is_infeasible: bool, stopped: str | None) -> str:
    """What a solve with `merge` found. Its proofs are about the merged network only."""
    found = "a feasible dispatch" if has_dispatch else "no feasible dispatch was found"
    proven = "is proven infeasible" if merged_is_infeasible else "has its figures under relaxation"
    text = f"{found}; the merged network {proven}; solve without merge for a proof on this one"
    return text + _stop(stopped)


def start_finding(start: Mapping[str, Any], gap: float | None, unit: str) -> str:
    """How a result's `start` compares with its dispatch, which is within `gap` of the optimum."""
    text = f"costs {start['cost']:.8g} {unit}" if unit else f"has the value {start['cost']:.10g}"
    if (excess := start["excess_cost"]) is not None:
        best = start["cost"] - excess
        share = f" ({100 * abs(excess / best):.3g}%)" if abs(best) >= 1 else ""
        side = "above" if excess >= 0 else "below"
        goal = "the best dispatch found" if gap is None or wording.is_wide(gap) else "the optimum"
        text += f", {abs(excess):.6g} {unit}".rstrip() + f"{share} {side} {goal}"
    if start["feasible"]:
        return f"is feasible and {text}"
    worst = start["worst"]
    return f"{text}, but violates {worst['constraint']} by {worst['by']:.4g} {worst['unit']}"


def controls_finding(
    controls: Sequence[dict[str, Any]], saving: float | None, unit: str, has_periods: bool = False
) -> str:
    """How many of a result's `controls` moved, and what that gained, if that is known."""
    moved = sum(map(has_moved, controls))
    text = f"{moved} of {len(controls)} moved" + " in the first period" * has_periods
    if saving is None or not moved:
        return text
    amount = f"{abs(saving):.6g} {unit}".rstrip()
    if saving < 0:
        return f"{text}, which is worse by {amount} than with all of them as given"
    return f"{text}, which {'saves' if unit else 'gains'} {amount}"


def inexact_switches(grid: Grid) -> tuple[str, ...]:
    """A warning for the switched rows whose status does not switch their source's element."""
    origin = grid.origin
    inexact = {*origin.shunts, *origin.halves, *origin.halves.values(), *origin.unswitchable}
    inexact |= {
        row
        for row, line in origin.open_lines.items()
        if line.switches and (grid.given or grid.network).branch[row, Branch.BR_STATUS]
    }
    if not (rows := sorted(inexact & grid.controls.switched)):
        return ()
    return (
        f"{origin.named('branch', rows)}: only the row is switched, and not the shunts, the open "
        "switches or the other rows of its element",
    )


def remedy(status: str, diagnosis: Diagnosis) -> str:
    """The weightiest limit that must give for there to be a dispatch."""
    doubt = "" if status == "infeasible" else "infeasibility is unproven, but "
    return f"{doubt}there is a dispatch if {diagnosis}"


def assumptions(
    network: Network, grid: Grid | None = None, controls: Controls | None = None
) -> list[str]:
    """What the model held still or ignored, and could change the verdict: a clause for each.

    Given the `grid` that was solved, the DC lines that it lacks are among what was ignored. What
    its controls move, or else these `controls`, was not held.
    """
    origin = network.origin or Origin()
    controlled = set((grid.controls if grid else controls or Controls()).places)
    # A tap changer's hold may name the first row of a T circuit, and its control the second.
    controlled |= {
        ("tap", x) for x, second in origin.halves.items() if ("tap", second) in controlled
    }
    held = phrases(origin.holds, controlled)
    ignored = origin.ignored
    if grid is not None:
        modelled = grid.units.row[grid.units.kind == UnitKind.DC_FROM]
        if len(rows := np.setdiff1d(live_dclines(network, grid.buses), modelled)):
            ignored += (grid.origin.named("dcline", rows),)
    groups = {"held as given": held, "ignored": ignored}
    return [f"{how}: {'; '.join(things)}" for how, things in groups.items() if things]


def new_islands(whole: Grid, operated: Grid) -> tuple[str, ...]:
    """A warning if open branches have cut buses off from the rest of their island."""
    cut_off = operated.island != operated.island[whole.anchors[whole.island]]
    if whole.controls.radial or not cut_off.any():
        return ()
    numbers = listed(whole.buses.id[cut_off])
    return (f"the open branches cut off bus {numbers}: any load there is met by its own island",)


def without(assumed: list[str], message: str) -> str:
    """A message without the assumptions at its end, for where those are shown apart."""
    return message.removesuffix("".join(f"; {clause}" for clause in assumed))


def _stop(stopped: str | None) -> str:
    return f" (stopped: {stopped})" if stopped else ""


def _advice(status: str, options: OpfOptions, stopped: str | None) -> str:
    """What to try after a solve without a dispatch, given why it ended and how it was run."""
    if stopped and "time limit" in stopped:
        return "; try a longer time limit"
    if stopped not in (None, NO_STEP_LEFT):
        # An interruption needs no advice, and an obstacle comes with its own.
        return ""
    if status == "failed":
        return "; try another backend" + (", or merge" if options.merge is None else "")
    if options.order is not None:
        return "; try a higher order, or none"
    if options.method != "auto":
        return "; try method auto"
    if options.penalty is not None or options.line_penalty is not None:
        return "; try another penalty, or none"
    return "; try a penalty"
