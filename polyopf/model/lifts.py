"""Variables that stand for denominators and their reciprocals, so that quotients are polynomial."""

from dataclasses import dataclass, field

import numpy as np

from polyopf.model.exact import Terms, value_at
from polyopf.model.polynomials import Polynomials

_CANCELLED = 1e-5  # of its terms: a smaller denominator is evaluated exactly


@dataclass(frozen=True, eq=False)
class Lifts:
    """A problem's last variables. Number k is `values[k]`, or if `inverted[k]` its reciprocal.

    A value holds only earlier variables. Constraint `first + k` says the same: `d - q = 0`, or
    `w q - 1 = 0`, which no point meets where the denominator `q` is zero.
    """

    values: Polynomials = field(default_factory=lambda: Polynomials.constants([]))
    inverted: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    first: int = 0
    written: tuple[Terms, ...] = ()
    """The `values` in the user's own numbers."""

    def __len__(self) -> int:
        return len(self.inverted)

    def completed(self, point: np.ndarray) -> np.ndarray:
        """The point with the lifted variables that its others give; infinite at a pole."""
        if not len(self):
            return point
        point, own = point.copy(), slice(-len(self), None)
        with np.errstate(all="ignore"):
            for _ in range(len(self)):  # each pass settles one more level of nesting
                values, sizes = self.values(point).real, abs(self.values)(np.abs(point))
                for k in np.flatnonzero((np.abs(values) < _CANCELLED * sizes) & (sizes < np.inf)):
                    values[k] = value_at(self.written[k], np.nan_to_num(point)).real
                values = np.where(self.inverted, 1 / values, values)
                if (values == point[own]).all():
                    break
                point[own] = values
        return point
