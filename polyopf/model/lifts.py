"""Variables that stand for quotients, roots and maxima, so that a problem is polynomial."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polyopf.model import letters
from polyopf.model.exact import Rational, Terms, value_at
from polyopf.model.polynomials import Polynomials
from polyopf.model.ragged import offsets

_CANCELLED = 1e-5  # of its terms: a smaller denominator or radicand is evaluated exactly


class Lift(NamedTuple):
    """A variable that equals `max(arguments) ** exponent`. A power has one argument.

    With a `choice`, it is instead 1 if that argument is the first of the largest, and else 0.
    """

    variable: int
    arguments: tuple[Terms, ...]
    exponent: Rational = 1
    choice: int | None = None

    @property
    def is_sum(self) -> bool:
        """Whether the variable equals its one argument."""
        return self.exponent == 1 and len(self.arguments) == 1

    @property
    def is_rational(self) -> bool:
        """Whether the variable is its one argument, or the reciprocal of that."""
        return abs(self.exponent) == 1 and len(self.arguments) == 1


@dataclass(frozen=True, eq=False)
class Lifts:
    """A problem's last variables, each a function of the others.

    `written` has them in the user's own numbers, and `arguments` all their arguments in doubles.
    Constraint `definitions[k]` is `d - q = 0` if lift k is a sum, and `w q - 1 = 0` if it is a
    reciprocal, which no point meets where `q` is zero. The other kinds have -1 there.
    """

    written: Sequence[Lift] = ()
    arguments: Polynomials = field(default_factory=lambda: Polynomials.constants([]))
    definitions: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    def __len__(self) -> int:
        return len(self.written)

    @cached_property
    def inverted(self) -> np.ndarray:
        """A mask of the lifts that are infinite where their argument is zero."""
        return self._exponents < 0

    @cached_property
    def sums(self) -> np.ndarray:
        """A mask of the lifts that equal their one argument."""
        return np.array([lift.is_sum for lift in self.written], bool)

    def completed(self, point: np.ndarray) -> np.ndarray:
        """The point with the lifted variables that its others give; infinite at a pole.

        A negative radicand counts as zero. Constraints say that it must not be negative.
        """
        if not len(self):
            return point
        point = point.copy()
        with np.errstate(all="ignore"):
            for _ in range(self._depth):
                point[-len(self) :] = self._values(point)
        return point

    def in_domain(self, point: np.ndarray) -> np.ndarray:
        """The `completed` point, with 0 for each negative variable that is the base of a root."""
        point = point.copy()
        for lift in self.written:
            (monomial, value), *others = lift.arguments[0].items() or [((), 0)]
            if lift.exponent.denominator > 1 and len(monomial) == 1 and value > 0 and not others:
                j = letters.variable(monomial[0])
                point[j] = max(point[j].real, 0.0)
        return self.completed(point)

    def _values(self, point: np.ndarray) -> np.ndarray:
        """Each lift's function at a point: shape (lifts,)."""
        values = self.arguments(point).real
        sizes = abs(self.arguments)(np.abs(point))
        starts = self._starts
        counts = np.diff(starts)
        cancelled = (np.abs(values) < _CANCELLED * sizes) & (sizes < np.inf)
        for k in np.flatnonzero(cancelled[starts[:-1]] & (counts == 1)).tolist():
            values[starts[k]] = value_at(self.written[k].arguments[0], np.nan_to_num(point)).real
        largest = np.maximum.reduceat(values, starts[:-1])
        exponents = self._exponents
        powers = np.where(exponents % 1, np.maximum(largest, 0), largest) ** exponents
        powers = np.where(exponents == -1, 1 / largest, powers)
        if (self._choices < 0).all():
            return powers
        places = np.where(values == np.repeat(largest, counts), np.arange(len(values)), len(values))
        chosen = np.minimum.reduceat(places, starts[:-1]) - starts[:-1]
        return np.where(self._choices < 0, powers, chosen == self._choices)

    @cached_property
    def _starts(self) -> np.ndarray:
        return offsets(np.array([len(lift.arguments) for lift in self.written], int))

    @cached_property
    def _exponents(self) -> np.ndarray:
        return np.array([float(lift.exponent) for lift in self.written])

    @cached_property
    def _choices(self) -> np.ndarray:
        return np.array([-1 if lift.choice is None else lift.choice for lift in self.written])

    @cached_property
    def _depth(self) -> int:
        """How deeply the lifts are nested. Arguments hold only the lifts that come before."""
        depths: dict[int, int] = {}
        for lift in self.written:
            held = {letters.variable(x) for terms in lift.arguments for m in terms for x in m}
            depths[lift.variable] = 1 + max((depths.get(j, 0) for j in held), default=0)
        return max(depths.values())
