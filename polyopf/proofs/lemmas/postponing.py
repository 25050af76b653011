"""Lemmas that are taken as true while a proof is written, and checked side by side at its end."""

from __future__ import annotations

import json
from functools import partial
from typing import Any, NamedTuple

from polyopf.certify.checker import Checker, Interval, Invalid, Line
from polyopf.proofs.sharing import Progress, shared_map


class Postponed(NamedTuple):
    """The `text` of a lemma for a `line`, with the ranges and the cited lines it had."""

    line: int
    text: str
    ranges: dict[int, Interval]
    lines: dict[int, Line]

    @staticmethod
    def of(checker: Checker, lemma: dict[str, Any], text: str, last: list[Postponed]) -> Postponed:
        """For the checker's next line. It shares the ranges of the `last` one if they are equal."""
        factors = (factor for term in lemma["terms"] for factor in term[1:])
        cited = (x.get("norm", x.get("matrix")) if isinstance(x, dict) else x for x in factors)
        lines = {index: checker.lines[index] for index in cited if index in checker.lines}
        is_same = last and last[-1].ranges == checker.ranges
        ranges = last[-1].ranges if is_same else dict(checker.ranges)
        return Postponed(checker.count, text, ranges, lines)


def all_follow(lemmas: list[Postponed], threads: int, progress: Progress) -> bool:
    """Whether the checker accepts each of them."""
    tell = partial(progress.tell, "%d of %d lemmas are checked")
    return all(shared_map(_follows, lemmas, threads, tell, [len(each.text) for each in lemmas]))


def _follows(lemma: Postponed) -> bool:
    checker = Checker({"variables": [], "objective": [], "constraints": [], "maximize": False})
    checker.count = lemma.line
    checker.ranges = dict(lemma.ranges)
    checker.lines = dict(lemma.lines)
    try:
        checker.add(json.loads(lemma.text))
    except Invalid:
        return False
    return True
