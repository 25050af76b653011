"""Plug-ins that narrow a node's box without solving a relaxation."""

from functools import partial

import numpy as np

from polyopf.model.certificate import Enclosure
from polyopf.proofs.boxes import Box
from polyopf.search.branching.visit import Plugin, Visit
from polyopf.search.dual.hierarchy.scaling import choose_enclosure
from polyopf.search.tree import Node

# The estimated seconds of a round of interval arithmetic: in any case, and for each letter.
_ROUND_SECONDS = 2e-4
_LETTER_SECONDS = 3e-7
# After this many enclosures in a row that bound nothing new, they are tried ever less often.
_MAX_FAILURES = 6


class Intervals(Plugin):
    """Feasibility-based bound tightening, with the best cost as a cutoff."""

    def run(self, visit: Visit) -> None:
        rounds = visit.search.offer_ranges(visit.node, lambda box: box.propagate(visit.cutoff))
        visit.search.spend("solver", 0.0, rounds * _round_seconds(visit))


class Probing(Plugin):
    """Propagates both values of each variable that has two left, and keeps what both imply."""

    def seconds(self, visit: Visit) -> float:
        count = len(_two_valued(visit.node.box))
        return 4 * count * _round_seconds(visit) if count and not visit.node.depth else np.inf

    def run(self, visit: Visit) -> None:
        box = visit.node.box
        known = len(box.cuts)
        for variable in _two_valued(box).tolist():
            if box.lower[variable] < box.upper[variable] and not visit.done:
                probe = partial(Box.probe, variable=variable, cutoff=visit.cutoff)
                rounds = visit.search.offer_ranges(visit.node, probe)
                visit.search.spend("solver", 0.0, rounds * _round_seconds(visit))
        if len(box.cuts) > known:
            visit.relax()


class Enclosures(Plugin):
    """Stronger and slower ways to bound the variables that intervals leave unbounded."""

    def __init__(self) -> None:
        self._failures = 0
        self._last_visit = -1

    def run(self, visit: Visit) -> None:
        search = visit.search
        node = visit.node
        number = search.tree.visits
        resting = self._failures >= _MAX_FAILURES and number % self._failures
        if resting or number == self._last_visit or not _missing_ends(node):
            return
        self._last_visit = number
        cutoff = visit.cutoff if visit.cutoff < np.inf else None
        if not node.depth:
            Intervals().run(visit)
        if missing := _missing_ends(node):
            enclosure = Enclosure(np.array([] if cutoff is None else [cutoff]))
            search.offer_ranges(node, lambda box: box.enclose(enclosure))
            search.spend("solver", 0.0, search.task.pass_seconds)
            self._failures = 0 if _missing_ends(node) < missing else self._failures + 1
        free = np.isinf(node.box.lower) & np.isinf(node.box.upper)
        if not node.depth and not node.box.empty and free.any():
            polytope = choose_enclosure(search.task.problem, cutoff)
            search.offer_ranges(node, lambda box: box.enclose(polytope))
            search.spend("solver", 0.0, 2 * search.task.pass_seconds)


def _round_seconds(visit: Visit) -> float:
    return _ROUND_SECONDS + _LETTER_SECONDS * visit.node.box.given.rows.monomials.size


def _two_valued(box: Box) -> np.ndarray:
    """The variables that have just two values left in a box."""
    width = box.upper - box.lower
    return np.flatnonzero(np.where(box.given.integer, width == 1, box.given.discrete & (width > 0)))


def _missing_ends(node: Node) -> int:
    """How many ends of a node's ranges are infinite."""
    return 0 if node.box.empty else int(np.isinf([node.box.lower, node.box.upper]).sum())
