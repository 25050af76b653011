"""A problem's constraints, as arrays."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import sparse

from polyopf.model.polynomials import Polynomials
from polyopf.model.ragged import offsets, spread


class Relation(IntEnum):
    ZERO = 0
    """`p == 0`."""
    NONNEGATIVE = 1
    """`p >= 0`."""
    NORM = 2
    """`|(p1, ..., pk)| <= p0`, stored as `p0, ..., pk`."""
    MATRIX = 3
    """A Hermitian matrix, stored whole by rows, is positive semidefinite."""
    COMPLEX_ZERO = 4
    """Both parts of a complex `p` vanish. It must be `redundant`: relaxations leave it out."""


@dataclass(frozen=True, eq=False)
class Constraints:
    """Constraint i is `relation[i]` on the next `sizes[i]` polynomials.

    Each polynomial is real-valued, except off the diagonal of a matrix and where the relation says
    so. `order` is the least relaxation order that a constraint asks for. A `redundant` one follows
    from the others: it tightens relaxations, and local solves and feasibility checks pass it over.

    A label is text for people. Code knows a constraint by its entry in `ids`, which it keeps
    through every reduction; one that was given none has its label there.
    """

    polynomials: Polynomials
    relation: np.ndarray
    sizes: np.ndarray
    labels: tuple[str, ...]
    order: np.ndarray
    redundant: np.ndarray
    ids: tuple[Hashable, ...] = ()

    def __post_init__(self) -> None:
        if not self.ids:
            object.__setattr__(self, "ids", self.labels)

    @staticmethod
    def alike(
        polynomials: Polynomials,
        relation: Relation,
        labels: Sequence[str],
        order: np.ndarray | int = 0,
        redundant: bool = False,
        ids: Sequence[Hashable] = (),
    ) -> Constraints:
        """One constraint per label, all of one relation and size."""
        count = len(labels)
        return Constraints(
            polynomials,
            np.full(count, relation),
            np.full(count, polynomials.count // max(count, 1)),
            tuple(labels),
            np.full(count, order),
            np.full(count, redundant),
            tuple(ids),
        )

    @staticmethod
    def concatenate(parts: Sequence[Constraints]) -> Constraints:
        """The constraints of all parts, in their order."""
        if not parts:
            return Constraints.alike(Polynomials.constants([]), Relation.ZERO, [])
        return Constraints(
            Polynomials.concatenate([part.polynomials for part in parts]),
            np.concatenate([part.relation for part in parts]),
            np.concatenate([part.sizes for part in parts]),
            tuple(chain.from_iterable(part.labels for part in parts)),
            np.concatenate([part.order for part in parts]),
            np.concatenate([part.redundant for part in parts]),
            tuple(chain.from_iterable(part.ids for part in parts)),
        )

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: np.ndarray) -> Constraints:
        chosen = np.arange(len(self))[index]
        places = chosen.tolist()
        return Constraints(
            self.polynomials[self.rows(chosen)],
            self.relation[chosen],
            self.sizes[chosen],
            tuple(map(self.labels.__getitem__, places)),
            self.order[chosen],
            self.redundant[chosen],
            tuple(map(self.ids.__getitem__, places)),
        )

    def find(self, ids: Sequence[Hashable]) -> np.ndarray:
        """The number of the constraint with each of these identities; -1 where there is none."""
        return np.array([self._numbers.get(each, -1) for each in ids], int)

    @cached_property
    def _numbers(self) -> dict[Hashable, int]:
        return dict(zip(self.ids, range(len(self)), strict=True))

    @cached_property
    def starts(self) -> np.ndarray:
        """The first polynomial of each constraint."""
        return offsets(self.sizes)[:-1]

    @cached_property
    def owner(self) -> np.ndarray:
        """The constraint of each polynomial."""
        return spread(self.sizes)[0]

    @cached_property
    def sides(self) -> np.ndarray:
        """The side of a matrix constraint; 1 for the others."""
        return np.where(self.relation == Relation.MATRIX, np.sqrt(self.sizes), 1).astype(int)

    @property
    def equalities(self) -> np.ndarray:
        """A mask of the real and the complex ones."""
        return (self.relation == Relation.ZERO) | (self.relation == Relation.COMPLEX_ZERO)

    def rows(self, chosen: np.ndarray) -> np.ndarray:
        """The polynomials of some constraints, end to end."""
        owner, place = spread(self.sizes[chosen])
        return self.starts[chosen][owner] + place

    def support(self, variables: int) -> sparse.csr_array:
        """Ones where a constraint holds a variable: shape (constraints, variables)."""
        return self.polynomials.joint_support(self.owner, len(self), variables)

    def expansions(self, norms: np.ndarray, tail_sign: float = -1.0) -> Polynomials:
        """`p0^2 - p1^2 - ... - pk^2` for some norm constraints."""
        owner, place = spread(self.sizes[norms])
        rows = self.rows(norms)
        squared = self.polynomials.products(rows, self.polynomials, rows)
        return (squared * np.where(place == 0, 1.0, tail_sign)).summed(owner, len(norms))

    def localizers(
        self, used: np.ndarray, tail_sign: float = -1.0
    ) -> tuple[Polynomials, np.ndarray]:
        """A table of what squares multiply, and where each constraint starts in it.

        The `used` norms are expanded. A last start, for constraint -1, is that of the number 1.
        """
        norms = np.intersect1d(used, np.flatnonzero(self.relation == Relation.NORM))
        table = Polynomials.concatenate(
            [self.polynomials, self.expansions(norms, tail_sign), Polynomials.constants([1.0])]
        )
        start = np.append(self.starts, table.count - 1)
        start[norms] = self.polynomials.count + np.arange(len(norms))
        return table, start

    def slacks(self, values: np.ndarray) -> np.ndarray:
        """How far inside each constraint the polynomials' values are; negative if outside."""
        slack = values[self.starts].real.copy()
        slack[self.equalities] = -np.abs(slack[self.equalities])
        both = self.relation == Relation.COMPLEX_ZERO
        slack[both] = -np.abs(values[self.starts[both]])
        tails = np.abs(values) ** 2
        tails[self.starts] = 0
        norms = self.relation == Relation.NORM
        slack[norms] -= np.sqrt(np.bincount(self.owner, tails, len(self))[norms])
        for i in np.flatnonzero(self.relation == Relation.MATRIX):
            matrix = values[self.starts[i] :][: self.sizes[i]].reshape(self.sides[i], -1)
            slack[i] = np.linalg.eigvalsh(matrix)[0] if np.isfinite(matrix).all() else np.nan
        return slack
