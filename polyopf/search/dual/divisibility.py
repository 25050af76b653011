"""Prove that no integers meet a constraint such as `2x + 2y = 1`, however wide their ranges are."""

from collections.abc import Hashable
from math import floor

from polyopf.certify import checker as exact
from polyopf.model import Relation
from polyopf.presolve.integer_rows import IntegerRow, integer_rows
from polyopf.proofs.lemmas.boxes import rounded_down
from polyopf.proofs.lemmas.prover import Prover, Row
from polyopf.search.core import Round, Search
from polyopf.search.scheduler import Job
from polyopf.search.tree import Node


def divisibility_test(search: Search, node: Node, _: None) -> Job | None:
    """Look for one polynomial in integers whose two limits leave no whole value between them."""
    problem = search.task.problem

    def run() -> None:
        tightest: dict[Hashable, tuple[int, IntegerRow, int]] = {}
        for row in integer_rows(problem):
            is_equality = problem.constraints.relation[row.constraint] == Relation.ZERO
            for sign in (1, -1) if is_equality else (1,):
                side = floor(sign * row.constant), row, sign
                key = frozenset(exact.scaled(row.body, sign).items())
                if key not in tightest or side[0] < tightest[key][0]:
                    tightest[key] = side
                opposite = tightest.get(frozenset(exact.scaled(row.body, -sign).items()))
                if opposite and side[0] + opposite[0] < 0:
                    return refute(side[1:], opposite[1:])

    def refute(*sides: tuple[IntegerRow, int]) -> None:
        def derive(prover: Prover) -> None:
            rows = [
                rounded_down(prover, Row(row.constraint, sign / row.step)) for row, sign in sides
            ]
            prover.summed([row.times(1) for row in rows])

        search.record(Round("divisibility", search.offer_exact(derive)))

    return Job(run, 0.0) if len(problem.integers) else None
