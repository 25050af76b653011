"""The proof that a tree of branch and bound holds, in floating point."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from polyopf.model import Constraints, Kind, Problem, Relation
from polyopf.model.certificate import Certificate, Tightening
from polyopf.proofs.boxes import Box, Combination


class Limit(NamedTuple):
    """A real variable is at most `end` if `upper`, and otherwise at least that."""

    variable: int
    upper: bool
    end: float


@dataclass(frozen=True, eq=False)
class Subtree:
    """The proof for one node: the cuts of its `box`, and then a `certificate` or two `children`.

    A `Certificate` is about the problem `within` the `limits`, and so are the lemmas of
    `tightening`, which hold for both children. Those are the `halves` of the box at `value`.
    """

    box: Box
    limits: Sequence[Limit]
    certificate: Certificate | Combination | None = None
    tightening: Tightening = field(default_factory=Tightening)
    variable: int = -1
    value: float | None = None
    children: tuple[Subtree, ...] = ()


@dataclass(frozen=True, eq=False)
class TreeProof:
    """After the lemmas of `tightening`, `top` bounds the points of `problem` under the `cutoff`."""

    problem: Problem
    tightening: Tightening
    cutoff: float
    top: Subtree

    def subtrees(self) -> Iterator[Subtree]:
        """The proofs of all nodes."""
        waiting = [self.top]
        while waiting:
            yield (subtree := waiting.pop())
            waiting += subtree.children


def limits_of(box: Box) -> tuple[Limit, ...]:
    """The ends that a box adds to its problem, for the variables whose ranges shape a relaxation.

    Those are the discrete ones, and those that may occur in products.
    """
    given = box.given
    wanted = given.discrete | (given.problem.variables.kind == Kind.REAL)
    narrowed = np.argwhere([box.lower > given.lower, box.upper < given.upper] & wanted).tolist()
    return tuple(
        Limit(variable, bool(upper), float((box.upper if upper else box.lower)[variable]))
        for upper, variable in narrowed
    )


def within(problem: Problem, limits: Sequence[Limit]) -> Problem:
    """The problem with a constraint for each limit, after its own and in the same order."""
    if not limits:
        return problem
    variables = problem.variables
    variable, is_upper, end = map(np.array, zip(*limits, strict=True))
    lower = variables.lower.copy()
    upper = variables.upper.copy()
    np.maximum.at(lower, variable[~is_upper], end[~is_upper])
    np.minimum.at(upper, variable[is_upper], end[is_upper])
    slacks = (variables.polynomials[variable] - end) * np.where(is_upper, -1.0, 1.0)
    labels = [f"range of {variables.names[each]}" for each in variable]
    narrowed = replace(problem, variables=replace(variables, lower=lower, upper=upper))
    return narrowed.with_constraints(Constraints.alike(slacks, Relation.NONNEGATIVE, labels))
