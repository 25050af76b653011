"""Variables that stand for denominators and their reciprocals, so that quotients are polynomial."""

from dataclasses import dataclass, field

import numpy as np

from polyopf.model.polynomials import Polynomials


@dataclass(frozen=True, eq=False)
class Lifts:
    """A problem's last variables. Number k is `values[k]`, or if `inverted[k]` its reciprocal.

    A value holds only earlier variables. Constraint `first + k` says the same: `d - q = 0`, or
    `w q - 1 = 0`, which no point meets where the denominator `q` is zero.
    """

    values: Polynomials = field(default_factory=lambda: Polynomials.constants([]))
    inverted: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    first: int = 0

    def __len__(self) -> int:
        return len(self.inverted)

    def completed(self, point: np.ndarray) -> np.ndarray:
        """The point with the lifted variables that its others give; infinite at a pole."""
        if not len(self):
            return point
        wide, own = point.astype(np.result_type(point, np.longdouble)), slice(-len(self), None)
        with np.errstate(all="ignore"):
            for _ in range(len(self)):  # each pass settles one more level of nesting
                values = self.values(wide).real
                values = np.where(self.inverted, 1 / values, values)
                if (values == wide[own]).all():
                    break
                wide[own] = values
            return wide.astype(point.dtype)
