"""The default strategy for quadratically constrained problems: the cheapest proof first."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polyopf.model import Polynomials
from polyopf.solve.search import Search
from polyopf.solve.selective import Selection, first_plan, measure, raise_orders


def prove(
    search: Search, selection: Selection, starts: Sequence[np.ndarray], penalty: Polynomials
) -> None:
    for start in starts:
        if search.point is None:
            search.refine(start, near=False)
    first = measure(search, first_plan(search.options), selection.groups)
    if first is None or search.done:
        return
    search.refine(first.solved.point)
    raise_orders(search, selection, first, aided=True)
