"""What each step of the default strategy is worth: the gap in percent with that step turned off.

    python benchmarks/steps.py SECONDS [CASE ...]

Each run has one thread. One that closes its gap shows its seconds.
"""

import sys
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from inspect import unwrap
from unittest.mock import patch

from commands import header, percent, row

from polyopf import opf
from polyopf.compiler import emission
from polyopf.search import strategies
from polyopf.search.scheduler import Step

CASES = (
    *("73_ieee_rts__sad", "118_ieee__sad", "118_ieee__api"),
    *("179_goc__api", "240_pserc", "588_sdet__api"),
)


def without(*steps: Step) -> AbstractContextManager:
    kept = {
        part: tuple(step for step in own if unwrap(step) not in steps)
        for part, own in vars(strategies.CHEAPEST_FIRST).items()
    }
    return patch.object(strategies, "CHEAPEST_FIRST", replace(strategies.CHEAPEST_FIRST, **kept))


TURNED_OFF = {
    "nothing": nullcontext,
    "wide cuts": lambda: without(strategies.wide_cuts),
    "bound tightening": lambda: without(strategies.tighten_bounds),
    "order 2": lambda: without(strategies.raise_small_cliques, strategies.raise_orders),
    "differences as unknowns": lambda: patch.object(emission, "difference_basis", lambda *_: None),
}

if __name__ == "__main__":
    seconds, *cases = sys.argv[1:]
    header(f"With one step turned off, at most {seconds} s", "turned off", *(cases or CASES))
    for name, turned_off in TURNED_OFF.items():
        cells = []
        for case in cases or CASES:
            with turned_off():
                result = opf.solve(f"pglib_opf_case{case}", time_limit=float(seconds), threads=1)
            closed = result.status == "optimal"
            cells.append(f"{result.seconds['total']:.0f} s" if closed else percent(result.gap))
        row(name, *cells)
