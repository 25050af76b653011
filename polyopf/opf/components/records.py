"""What components add to a state: blocks of variables and of rows, with their identities."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polyopf.model import Relation
from polyopf.opf.grid import Dispatch

Stack = Any
"""`Polynomials` or `ExactPolynomials`, by the state's arithmetic."""

Value = Callable[[Dispatch, np.ndarray], np.ndarray]
"""Gives variables their values, from a dispatch and from the point's earlier variables."""


class RowId(NamedTuple):
    """The identity of a row: about which `quantity` of which `row` (from 0) of which `table` it is.

    `side` is "min" or "max" for one side of a range. `piece` tells like rows of one element apart.
    """

    table: str
    row: int
    quantity: str
    side: str = ""
    piece: int = 0


@dataclass(frozen=True, eq=False)
class Elements:
    """Some rows (from 0) of a case's table, and what people call them. Index it like an array."""

    table: str
    rows: np.ndarray
    names: np.ndarray

    @staticmethod
    def of(table: str, rows: Sequence[int] | np.ndarray, names: Sequence[str]) -> Elements:
        return Elements(table, np.asarray(rows, int), np.array(names, object))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: np.ndarray) -> Elements:
        return Elements(self.table, self.rows[index], self.names[index])

    def labels(self, *words: str) -> list[str]:
        """Each element's name, followed by the words that are not empty."""
        suffix = "".join(f" {word}" for word in words if word)
        return [name + suffix for name in self.names.tolist()]

    def ids(self, quantity: str, side: str = "", piece: int = 0) -> list[RowId]:
        """The identity of one row for each element."""
        return [RowId(self.table, row, quantity, side, piece) for row in self.rows.tolist()]


@dataclass(frozen=True, eq=False)
class VariableBlock:
    """Variables of one `kind` (real, integer or complex), with bounds that rows impose.

    Without a `value`, a dispatch does not determine them: they are decisions of their own.
    """

    names: list[str]
    kind: str
    lower: np.ndarray
    upper: np.ndarray
    value: Value | None


@dataclass(frozen=True, eq=False)
class Limits:
    """Row i holds a quantity to `limit[i]`, and is their difference times `scale[i]`.

    `columns` names the cells of the elements' table that set the lower and the upper limit; both
    are empty for the limits of an added component.
    """

    limit: np.ndarray
    scale: np.ndarray
    columns: tuple[str, str]

    @property
    def are_own(self) -> bool:
        """Whether they are an added component's, and in no table of the case."""
        return not any(self.columns)


@dataclass(frozen=True, eq=False)
class RowBlock:
    """One row for each of the `elements`: the `relation` on its entry in each of the `parts`.

    A diagnosis lets those give that are `limits`; the others are physics. A `redundant` row is
    not needed for the optimum.
    """

    elements: Elements
    ids: list[RowId]
    labels: list[str]
    relation: Relation
    parts: list[Stack]
    limits: Limits | None = None
    redundant: bool = False

    @property
    def sides(self) -> tuple[str, ...]:
        """Which of "min" and "max" the rows hold: both, if they are equalities."""
        return ("min", "max") if self.relation == Relation.ZERO else (self.ids[0].side,)

    def excess(self, point: np.ndarray, side: str) -> np.ndarray:
        """By how much each row is broken on one of its `sides`; negative if it is met."""
        head, *rest = (part(point).real for part in self.parts)
        if self.relation == Relation.ZERO and side == "max":
            return head
        return np.sqrt(sum(part**2 for part in rest)) - head
