"""A polynomial optimization problem, as arrays."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from polyopf.model import monomials as mono
from polyopf.model.constraints import Constraints, Relation
from polyopf.model.exact import Terms, WrittenSquare, exact_rows, value_at
from polyopf.model.identities import Identities
from polyopf.model.intervals import EPSILON
from polyopf.model.latex import problem_latex
from polyopf.model.lifts import Lifts
from polyopf.model.polynomials import Polynomials
from polyopf.model.tolerances import SMALL_ROW

# What rounding may change in a violation, and in a value relative to its size or to 1.
_DOUBT = 5e-10


class Kind(IntEnum):
    REAL = 0
    COMPLEX = 1
    LINEAR = 2
    """Real, and only in terms of degree one: it gets a first moment and joins no clique."""


@dataclass(frozen=True, eq=False)
class Variables:
    """One entry per variable.

    `lower` and `upper` (of the modulus, if complex) hold at every feasible point: constraints
    impose them, and these arrays only record them. `nominal` is a likely value, or NaN.
    """

    names: tuple[str, ...]
    kind: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    nominal: np.ndarray
    is_integer: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    """Which variables must be whole numbers; by default, none."""

    def __post_init__(self) -> None:
        if not len(self.is_integer):
            object.__setattr__(self, "is_integer", np.zeros(len(self), bool))

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: np.ndarray) -> Variables:
        """The variables at some positions, or under a mask."""
        chosen = np.arange(len(self))[index]
        names = tuple(map(self.names.__getitem__, chosen.tolist()))
        return Variables(names, *(column[chosen] for column in self._columns))

    @property
    def _columns(self) -> tuple[np.ndarray, ...]:
        return self.kind, self.lower, self.upper, self.nominal, self.is_integer

    def extended(self, names: Sequence[str], kind: Kind, lower: float = -np.inf) -> Variables:
        """With more real variables, which have no upper bound."""
        new = (np.full(len(names), value) for value in (kind, lower, np.inf, np.nan, False))
        return Variables((*self.names, *names), *map(np.append, self._columns, new))

    @property
    def is_complex(self) -> np.ndarray:
        return self.kind == Kind.COMPLEX

    @property
    def letters(self) -> np.ndarray:
        return mono.letters(np.arange(len(self)), self.is_complex)

    @property
    def polynomials(self) -> Polynomials:
        return Polynomials.of_monomials(self.letters[:, None])


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize `objective + sum(squares^2)` subject to `constraints`."""

    variables: Variables
    objective: Polynomials
    squares: Polynomials
    constraints: Constraints
    identities: Identities = field(default_factory=Identities)
    """What bound tightening may use. A change of variables drops them."""

    written: Mapping[int, Terms] = field(default_factory=dict, repr=False)
    """Those of the `polynomials` that doubles have rounded, in the user's own numbers."""

    written_squares: tuple[WrittenSquare, ...] = field(default=(), repr=False)
    """Squares that the objective was written with. They are a hint, and nothing rests on them."""

    integers: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    """The numbers of the integer `variables`. Any that are given here are marked there."""

    lifts: Lifts = field(default_factory=Lifts, repr=False)
    """The variables for quotients, roots and maxima. A change of variables drops them."""

    def __post_init__(self) -> None:
        if not self.variables.is_integer[self.integers].all():
            marked = self.variables.is_integer.copy()
            marked[self.integers] = True
            object.__setattr__(self, "variables", replace(self.variables, is_integer=marked))
        object.__setattr__(self, "integers", np.flatnonzero(self.variables.is_integer))

    @property
    def is_integer(self) -> np.ndarray:
        """A new mask of the variables that must be whole."""
        return self.variables.is_integer.copy()

    @cached_property
    def polynomials(self) -> Polynomials:
        """The objective, the squares' roots and the constraints' polynomials, in one stack."""
        return Polynomials.concatenate([self.objective, self.squares, self.constraints.polynomials])

    @cached_property
    def real_polynomials(self) -> Polynomials:
        """`polynomials`, with zero in place of each complex equality."""
        constraints, stack = self.constraints, self.polynomials
        blank = constraints.starts[constraints.relation == Relation.COMPLEX_ZERO]
        if not len(blank):
            return stack
        return stack.filtered(~np.isin(stack.row, 1 + self.squares.count + blank))

    def with_polynomials(self, stack: Polynomials) -> Problem:
        """The problem of this shape whose `polynomials` are `stack`."""
        split = 1 + self.squares.count
        constraints = replace(self.constraints, polynomials=stack[split:])
        return Problem(self.variables, stack[:1], stack[1:split], constraints)

    def with_constraints(self, *more: Constraints) -> Problem:
        return replace(self, constraints=Constraints.concatenate([self.constraints, *more]))

    def _repr_latex_(self) -> str:
        return f"$${problem_latex(self)}$$"

    def exact(self, rows: Iterable[int]) -> list[Terms]:
        """Some of the `polynomials`, in the user's own numbers."""
        return exact_rows(self.polynomials, self.written, rows)

    def value(self, point: np.ndarray) -> float:
        cost = self._values(self.objective, 0, point)[0].real
        return float(cost + (self.squares(point).real ** 2).sum())

    def violation(self, point: np.ndarray) -> float:
        """The most by which a point breaks a constraint; infinite if that is not a number."""
        constraints = self.constraints
        lone = (constraints.sizes == 1)[constraints.owner]
        values = self._values(constraints.polynomials, 1 + self.squares.count, point, lone)
        missed = -constraints.slacks(values)
        # Roots and eigenvalues are rounded in proportion to all of a constraint's values.
        doubt = 4 * EPSILON * np.bincount(constraints.owner, np.abs(values), len(constraints))
        missed += doubt * ((constraints.sizes > 1) & (doubt > _DOUBT))
        worst = (missed * self._magnified)[~constraints.redundant].max(initial=0.0) + 0.0
        if len(whole := point[self.integers].real):
            worst = np.maximum(worst, np.abs(whole - np.round(whole)).max())
        return float(worst) if np.isfinite(worst) and np.isfinite(point).all() else np.inf

    @cached_property
    def _magnified(self) -> np.ndarray:
        """The factors that keep a constraint of tiny coefficients from being met everywhere."""
        stack, largest = self.constraints.polynomials, np.zeros(len(self.constraints))
        np.maximum.at(largest, self.constraints.owner[stack.row], np.abs(stack.coefficients))
        return np.maximum(SMALL_ROW / np.where(largest > 0, largest, 1), 1)

    def _values(
        self, stack: Polynomials, first: int, point: np.ndarray, lone: np.ndarray | None = None
    ) -> np.ndarray:
        """The values of the `polynomials` from `first` on: exact where large terms cancel.

        Those that are not `lone` are compared with each other, so large ones need all their digits.
        """
        terms = stack.coefficients * mono.evaluate(stack.monomials, point)
        values = stack.total(terms)
        doubt = (stack.sizes + 2 * stack.monomials.shape[1]) * EPSILON * stack.total(np.abs(terms))
        sizes = np.abs(values) if lone is None else np.abs(values) * lone
        unsure = doubt > _DOUBT * np.maximum(sizes, 1)
        rows = np.flatnonzero(unsure & (doubt < np.finfo(float).max))
        for row, exact in zip(rows, self.exact(first + rows) if len(rows) else (), strict=True):
            value = value_at(exact, point)
            values[row] = value if np.iscomplexobj(values) else value.real
        return values
